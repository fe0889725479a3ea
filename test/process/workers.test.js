import fs from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { send } from '../support/client.js';
import { EXPIRE_ON_SIGWINCH, HELD_SECONDS } from '../support/clock.js';
import { eventually, ozoned } from '../support/command.js';
import { isRoot } from '../support/files.js';
import { isAlive, running, text, tree } from './running.js';

test.each(['SIGKILL', 'SIGTERM'])('a worker that gets %s is replaced on the last good files', async (signal) => {
  const server = await running({
    files: {
      'lib/text.mjs': "import c from './c.cjs'; export const text = c;",
      'lib/c.cjs': "module.exports = require('./d.cjs');",
      'lib/d.cjs': "module.exports = 'one';",
    },
  });
  const pid = await server.get('/pid');
  server.write({ 'o.conf': '<broken', 'ext/probe.mjs': null, 'lib/text.mjs': 'export const = ;', 'lib/d.cjs': '(' });
  process.kill(Number(pid), signal);
  await eventually(() => expect(isAlive(Number(pid))).toBe(false));
  expect(await server.get()).toBe('one');
  expect(await server.get('/pid')).not.toBe(pid);
});

test('a worker that cannot start is tried again until it can', async () => {
  const picky = `import fs from 'node:fs'; if (fs.existsSync('refuse')) throw new Error('not now'); ${text('one')}`;
  const server = await running({ files: { 'lib/text.mjs': picky } });
  server.write({ refuse: '' });
  process.kill(Number(await server.get('/pid')), 'SIGKILL');
  await eventually(() => expect(server.output.match(/failed to start.*not now/g)?.length).toBeGreaterThan(1));
  expect((await server.command('status')).code).toBe(1);
  server.write({ refuse: null });
  expect(await server.get()).toBe('one');
});

test('a stray exception is logged and its worker replaced, while its streams go on', async () => {
  const server = await running();
  const [pid, events] = [await server.get('/pid'), await server.open('/events')];
  await server.get('/crash');
  await eventually(() => expect(server.output).toMatch(/stray.*starting another/s));
  expect(await server.get('/pid')).not.toBe(pid);
  expect(events.destroyed).toBe(false);
});

test.each(['/pid', '/spin'])('a worker ends when its supervisor is killed (%s)', async (path) => {
  const server = await running();
  const pid = Number(await server.get(path));
  if (path === '/spin') {
    process.kill(pid, 'SIGWINCH');
    await eventually(() => fs.accessSync(`${server.root}/spinning`));
  }
  server.child.kill('SIGKILL');
  await eventually(() => expect(isAlive(pid)).toBe(false));
});

test('shutdown refuses new connections, waits for a stream, and cuts it at the timeout', async () => {
  const server = await running({
    server: `<shutdowntimeout>${HELD_SECONDS}</shutdowntimeout>`,
    files: { 'clock.cjs': EXPIRE_ON_SIGWINCH },
    env: { NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} -r ./clock.cjs` },
  });
  const worker = Number(await server.get('/pid'));
  const events = await server.open('/events');
  const cut = expect(events.toArray()).rejects.toThrow('aborted');
  server.child.kill('SIGTERM');
  await eventually(() => expect(send(server.port, '/')).rejects.toThrow('ECONNREFUSED'));
  expect(events.destroyed).toBe(false);
  await eventually(() => {
    if (isAlive(worker)) process.kill(worker, 'SIGWINCH');
    expect(events.destroyed).toBe(true);
  });
  await cut;
  expect(await server.exited).toBe(0);
});

test('shutdown lets a download finish', async () => {
  const server = await running({
    files: { 'www/big': Buffer.alloc(20e6) },
    server: '<shutdowntimeout>notimeout</shutdowntimeout>',
  });
  const download = await server.open('/big');
  process.kill(-server.child.pid, 'SIGINT');
  await eventually(() => expect(send(server.port, '/')).rejects.toThrow('ECONNREFUSED'));
  expect(Buffer.concat(await download.toArray())).toHaveLength(20e6);
  expect(await server.exited).toBe(0);
});

test('a daemon returns once it serves, and stop returns once it is gone', async () => {
  const root = tree('<logdir>log</logdir>');
  const { code, output } = await ozoned(['-c', 'o.conf', '-d', '-p', 'pid'], root);
  const pid = Number(fs.readFileSync(`${root}/pid`));
  onTestFinished(() => isAlive(pid) && process.kill(-pid, 'SIGKILL'));
  expect(code).toBe(0);
  expect((await send(Number(/:(\d+)\//.exec(output)[1]), '/')).body).toBe('one');
  expect((await ozoned(['reload', '-c', `${root}/o.conf`], root)).code).toBe(0);
  expect(await ozoned(['stop', '-c', 'o.conf'], root)).toEqual({ code: 0, output: 'Stopped\n' });
  expect(fs.existsSync(`${root}/pid`)).toBe(false);
  expect(await ozoned(['status', '-c', 'o.conf'], root)).toMatchObject({
    code: 1,
    output: expect.stringContaining('no server'),
  });
});

test('a daemon that cannot start says why and fails', async () => {
  const root = tree('<prot>1</prot>');
  expect(await ozoned(['-c', 'o.conf', '-d', '-p', 'pid'], root)).toMatchObject({
    code: 1,
    output: expect.stringContaining('"port"'),
  });
  expect(fs.existsSync(`${root}/pid`)).toBe(false);
});

test('an unknown account fails the start at its line', async () => {
  const { code, output } = await ozoned(['-c', 'o.conf'], tree('<user>no-such-user</user>'));
  expect([code, output]).toEqual([1, expect.stringMatching(/o\.conf:4:\d+: there is no user "no-such-user"/)]);
});

test.runIf(isRoot)("under <user>, workers have none of root's identity, and reloads keep it so", async () => {
  const server = await running({ server: '<user>nobody</user><group>4242</group><datadir>data</datadir>' });
  await server.command('reload');
  const [uid, gid, groups] = JSON.parse(await server.get('/ids'));
  expect([uid > 0, gid, groups.includes(0)]).toEqual([true, 4242, false]);
  expect(fs.statSync(`${server.root}/data`).uid).toBe(uid);
  expect(server.output).not.toContain('as root');
});

test.runIf(isRoot)('serving as root is warned of', async () => {
  const server = await running();
  await eventually(() => expect(server.output).toContain('serving as root'));
});

test.skipIf(isRoot)('only root can name another account', async () => {
  expect((await ozoned(['-c', 'o.conf'], tree('<user>root</user>'))).output).toContain('only root can switch');
});
