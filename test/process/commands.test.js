import fs from 'node:fs';
import { expect, test } from 'vitest';
import { eventually, ozoned } from '../support/command.js';
import { conf, running, text, tree } from './running.js';

async function piped(server = '') {
  const one = await running({ server: `<commandpipe>pipe</commandpipe>${server}` });
  return Object.assign(one, { say: (line) => fs.appendFileSync(`${one.root}/pipe`, `${line}\n`) });
}

test("the pipe is a FIFO of mode 660 that carries extensions' commands to every worker", async () => {
  const server = await piped('<workers>2</workers>');
  expect(fs.statSync(`${server.root}/pipe`).mode).toBe(0o10660);
  server.say('probe:note a b\ngc\nclearcache\nprobe:noet');
  const notes = () => fs.readFileSync(`${server.root}/notes`, 'utf8').trim().split('\n').sort();
  await eventually(() => expect(notes()).toEqual(['a+b', 'a+b', 'cleared', 'cleared']));
  await eventually(() => expect(server.output).toMatch(/probe:noet failed.*probe:note/));
  expect(server.output).not.toContain('gc failed');
});

test('the pipe and SIGHUP reload, and "reload FILE" moves to another file', async () => {
  const server = await piped();
  server.write({ 'lib/text.mjs': text('two') });
  server.say('reload');
  await eventually(async () => expect(await server.get()).toBe('two'));
  server.write({ 'lib/text.mjs': text('three') });
  server.child.kill('SIGHUP');
  await eventually(async () => expect(await server.get()).toBe('three'));
  server.write({ 'other file.conf': conf('', '<static dir="other"/>'), 'other/index.html': 'other' });
  server.say('reload other file.conf');
  await eventually(async () => expect(await server.get()).toBe('other'));
});

test('"shutdown SECONDS" overrides the timeout, and a bad number stops nothing', async () => {
  const server = await piped('<shutdowntimeout>notimeout</shutdowntimeout>');
  (await server.open('/events')).resume();
  server.say('shutdown soon');
  await eventually(() => expect(server.output).toContain('shutdown failed'));
  expect(await server.get()).toBe('one');
  server.say('shutdown 0');
  expect(await server.exited).toBe(0);
});

test('a plain file in the place of the pipe is refused and left as it is', async () => {
  const root = tree('<commandpipe>pipe</commandpipe>', { pipe: 'mine' });
  expect(await ozoned(['-c', 'o.conf'], root)).toMatchObject({
    code: 1,
    output: expect.stringMatching(/o\.conf:4:\d+: .*FIFO/),
  });
  expect(fs.readFileSync(`${root}/pipe`, 'utf8')).toBe('mine');
});

test('the control socket is in a folder that no other user can enter, or is not used', async () => {
  const server = await running();
  expect(fs.statSync(`${server.root}/.run`).mode & 0o777).toBe(0o700);
  fs.chmodSync(`${server.root}/.run`, 0o755);
  expect(await server.command('stop')).toMatchObject({ code: 1, output: expect.stringContaining('mode 700') });
  expect(await server.get()).toBe('one');
});
