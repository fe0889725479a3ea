import fs from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { eventually, launch, ozoned } from '../support/command.js';
import { isAlive, running, text, tree } from './running.js';

const OPENED = 'Debugger listening';
/** If an inspector does open, it takes no fixed port. */
const ANY_PORT = '--inspect-port=127.0.0.1:0';
const env = { NODE_OPTIONS: ANY_PORT };

/** A module that signals its own process, and prints whether the inspector is open afterwards. */
const signalling = (before = '') => `import inspector from 'node:inspector';
${before}
process.kill(process.pid, 'SIGUSR1');
await new Promise((done) => setTimeout(done, 300));
console.log('inspector: ' + inspector.url());
${text('one')}`;

/** Node runs this before any of the server's code. It holds the process up while the signal arrives. */
const early = (condition) => `if (require('node:worker_threads').isMainThread && ${condition}) {
  process.kill(process.pid, 'SIGUSR1');
  for (const end = Date.now() + 300; Date.now() < end; );
}`;

test.each([
  ['the supervisor', 1],
  ['the whole process group', -1],
])('SIGUSR1 to %s reopens the logs, and the same worker goes on', async (_, sign) => {
  const server = await running({ server: '<logdir>log</logdir>', env });
  const [log, pid] = [`${server.root}/log/access.log`, await server.get('/pid')];
  fs.renameSync(log, `${log}.1`);
  process.kill(sign * server.child.pid, 'SIGUSR1');
  await eventually(async () => {
    await server.get('/a.txt');
    expect(fs.readFileSync(log, 'utf8')).toContain('/a.txt');
  });
  expect(await server.get('/pid')).toBe(pid);
  await server.command('stop');
  await server.exited;
  expect(server.output).not.toContain(OPENED);
});

test('SIGUSR1 reopens the logs of a daemon', async () => {
  const root = tree('<logdir>log</logdir>');
  await ozoned(['-c', 'o.conf', '-d', '-p', 'pid'], root, { env });
  const pid = Number(fs.readFileSync(`${root}/pid`));
  onTestFinished(() => isAlive(pid) && process.kill(-pid, 'SIGKILL'));
  fs.rmSync(`${root}/log/access.log`);
  process.kill(pid, 'SIGUSR1');
  await eventually(() => fs.statSync(`${root}/log/access.log`));
});

test('the process that waits for a daemon ignores SIGUSR1', async () => {
  const waiting = `import fs from 'node:fs';
    console.log('loading');
    while (!fs.existsSync('go')) await new Promise((done) => setTimeout(done, 20));
    throw new Error('enough');`;
  const root = tree('', { 'lib/text.mjs': `${waiting} ${text('one')}` });
  const parent = launch(['-c', 'o.conf', '-d'], root, { env });
  await eventually(() => expect(parent.output).toContain('loading'));
  parent.child.kill('SIGUSR1');
  fs.writeFileSync(`${root}/go`, '');
  expect(await parent.exited).toBe(1);
  expect(parent.output).not.toContain(OPENED);
});

test.each([
  ['', ''],
  [' after an extension has removed every listener', "process.removeAllListeners('SIGUSR1');"],
])('a worker, check and explain ignore SIGUSR1%s', async (_, before) => {
  const server = await running({ files: { 'lib/text.mjs': signalling(before) }, env });
  await eventually(() => expect(server.output).toContain('inspector: undefined'));
  for (const command of [['check'], ['explain', '/']]) {
    const { code, output } = await ozoned([...command, '-c', 'o.conf'], server.root, { env });
    expect([code, output]).toEqual([0, expect.stringContaining('inspector: undefined')]);
  }
});

test('SIGUSR1 opens no inspector in a daemon or a worker that is still starting', async () => {
  const root = tree('', { 'early.cjs': early('process.send') });
  const options = { env: { NODE_OPTIONS: `${ANY_PORT} --require ./early.cjs` } };
  const { code, output } = await ozoned(['-c', 'o.conf', '-d', '-p', 'pid'], root, options);
  const pid = Number(fs.readFileSync(`${root}/pid`));
  onTestFinished(() => isAlive(pid) && process.kill(-pid, 'SIGKILL'));
  expect([code, output]).toEqual([0, expect.not.stringContaining(OPENED)]);
});

test("an inspector that SIGUSR1 opened before the command's own code ran is closed", async () => {
  const report = "process.on('exit', () => console.log('inspector: ' + require('node:inspector').url()));";
  const server = await running({
    files: { 'early.cjs': `${early('!process.send')} if (!process.send) ${report}` },
    env: { NODE_OPTIONS: `${ANY_PORT} --require ./early.cjs` },
  });
  await server.command('stop');
  await server.exited;
  expect(server.output).toMatch(/Debugger listening.*inspector: undefined/s);
});
