import fs from 'node:fs';
import { expect, test } from 'vitest';
import { eventually, ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { conf, running } from './running.js';

const HOLDS = '<workers>2</workers><expect url="/a.txt" status="200"/>';
const BROKEN = conf(`${HOLDS}<extension name="accesscontrol"/>`, '<forbidden/>');
const FAILURE = /o\.conf:4:\d+: <expect> fails: GET \/a\.txt gets 403, not 200.*<forbidden> stop-all 403/s;

const failuresIn = (output) => output.split('<expect> fails').length - 1;

test('a reload that breaks an expectation is refused, and whoever asked sees why, once', async () => {
  const server = await running({ server: HOLDS });
  server.write({ 'o.conf': BROKEN });
  const { code, output } = await server.command('reload');
  expect([code, output, failuresIn(output)]).toEqual([1, expect.stringMatching(FAILURE), 1]);
  expect(await server.get('/a.txt')).toBe('a');
  expect((await server.command('status')).output.match(/worker \d+: generation 1, serving|worker \d+/g)).toEqual([
    expect.stringContaining('serving'),
    expect.stringContaining('serving'),
  ]);
  server.write({ 'o.conf': conf(HOLDS) });
  expect((await server.command('reload')).code).toBe(0);
});

test.each([
  ['a signal', [], (server) => server.child.kill('SIGHUP')],
  ['--watch', ['--watch'], () => {}],
])('so is a reload by %s', async (_, flags, trigger) => {
  const server = await running({ server: HOLDS, flags });
  server.write({ 'o.conf': BROKEN });
  trigger(server);
  await eventually(() => expect(server.output).toMatch(FAILURE));
  expect(await server.get('/a.txt')).toBe('a');
});

test('at the start a failure is one warning, and a crashed worker is still replaced', async () => {
  const server = await running({ server: '<workers>2</workers><expect url="/a.txt" status="401"/>' });
  await eventually(() => expect(server.output).toMatch(/o\.conf:4:\d+: <expect> fails: .*not 401.*<static> found/s));
  const workers = async () => (await server.command('status')).output.match(/\d+(?=: generation 1, serving)/g);
  const before = await workers();
  process.kill(Number(before[0]), 'SIGKILL');
  await eventually(async () => expect(new Set([...before, ...(await workers())]).size).toBe(3));
  expect([await server.get('/a.txt'), failuresIn(server.output)]).toEqual(['a', 1]);
});

test('a step that ends the process of the tests cannot keep the server from starting', async () => {
  const server = await running({
    server: '<extension module="exit.mjs"/><expect url="/exit" status="200"/>',
    files: {
      'exit.mjs': `export default { name: 'exit', hooks: {
        onRequest: ({ path }) => (path === '/exit' ? process.exit(3) : { kind: 'next' }) } };`,
    },
  });
  await eventually(() => expect(server.output).toContain('no <expect> was tested: the worker exited with code 3'));
  expect(await server.get('/a.txt')).toBe('a');
  expect((await server.command('reload')).code).toBe(1);
});

test("the starter's expectation survives the loss of its page, and catches a published .env", async () => {
  const root = tempTree({ 'www/.env': 'KEY=1' });
  await ozoned(['init'], root);
  fs.rmSync(`${root}/www/index.html`);
  expect((await ozoned(['check', '--strict'], root)).code).toBe(0);
  const file = `${root}/ozoned.conf`;
  fs.writeFileSync(file, fs.readFileSync(file, 'utf8').replace(' dotfiles="hide"', ''));
  expect(await ozoned(['check'], root)).toEqual({
    code: 1,
    output: expect.stringContaining('/.env gets 200, not 4xx'),
  });
});
