import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eventually, ozoned } from '../support/command.js';
import { isAlive, running, text, tree } from './running.js';

const SECONDS = 1;
const env = { OZONED_HANG_TIMEOUT: String(SECONDS) };
const HANGS = /worker (\d+) hangs \(its event loop has been blocked for 1 s\) and is killed/g;
const hung = (server) => Array.from(server.output.matchAll(HANGS), ([, pid]) => pid);

/** Has the worker run `code` when it gets SIGWINCH, which nothing else uses. */
const onSignal = (code) => ({ 'lib/text.mjs': `process.on('SIGWINCH', () => { ${code} }); ${text('one')}` });
const wait = (ms) => `Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ${ms});`;

test.each([
  ['an endless loop', 'for (;;);'],
  ['endless microtasks', '(async () => { for (;;) await 0; })();'],
  ['a blocking call', wait('Infinity')],
  ['a SIGSTOP of its own', "process.kill(process.pid, 'SIGSTOP');"],
])('a worker that hangs in %s is replaced, with one log line', async (_, code) => {
  const server = await running({ files: onSignal(code), env });
  const pid = await server.get('/pid');
  process.kill(Number(pid), 'SIGWINCH');
  await eventually(() => expect(isAlive(Number(pid))).toBe(false));
  expect(await server.get('/pid')).not.toBe(pid);
  await eventually(() => expect(hung(server)).toEqual([pid]));
  await eventually(() => expect(server.output.match(/starting another/g)).toHaveLength(1));
});

test('a draining worker that hangs is killed, and not replaced', async () => {
  const server = await running({ server: '<draintimeout>notimeout</draintimeout>', files: onSignal('for (;;);'), env });
  const pid = await server.get('/pid');
  await server.open('/events');
  await server.command('reload');
  process.kill(Number(pid), 'SIGWINCH');
  await eventually(() => expect([hung(server), isAlive(Number(pid))]).toEqual([[pid], false]));
  expect(server.output).not.toContain('starting another');
});

test('a hanging worker does not hold up a shutdown that has no timeout', async () => {
  const files = onSignal("process.getBuiltinModule('node:fs').writeSync(1, 'spinning\\n'); for (;;);");
  const server = await running({ server: '<shutdowntimeout>notimeout</shutdowntimeout>', files, env });
  process.kill(Number(await server.get('/pid')), 'SIGWINCH');
  await eventually(() => expect(server.output).toContain('spinning'));
  expect((await server.command('stop')).code).toBe(0);
});

test.each([
  ['the supervisor', 1],
  ['the whole process group', -1],
])('a pause of %s costs no worker', async (_, sign) => {
  const server = await running({ env });
  const pid = await server.get('/pid');
  process.kill(sign * server.child.pid, 'SIGSTOP');
  await sleep(2 * SECONDS * 1000);
  process.kill(sign * server.child.pid, 'SIGCONT');
  await server.command('status');
  expect([await server.get('/pid'), hung(server)]).toEqual([pid, []]);
});

test.each([
  ['while its inspector is open', { ...env, NODE_OPTIONS: '--inspect=127.0.0.1:0' }],
  ['when the timeout is 0', { OZONED_HANG_TIMEOUT: '0' }],
])('a blocked worker is left alone %s', async (_, environment) => {
  const files = onSignal(`${wait(2 * SECONDS * 1000)} console.log('resumed');`);
  const server = await running({ files, env: environment });
  const pid = await server.get('/pid');
  process.kill(Number(pid), 'SIGWINCH');
  await eventually(() => expect(server.output).toContain('resumed'));
  expect(await server.get('/pid')).toBe(pid);
});

test('a timeout that is no number fails the start', async () => {
  const { code, output } = await ozoned(['-c', 'o.conf'], tree(), { env: { OZONED_HANG_TIMEOUT: '5s' } });
  expect([code, output]).toEqual([1, expect.stringContaining('OZONED_HANG_TIMEOUT must be a number of seconds')]);
});
