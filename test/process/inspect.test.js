import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { listen, send } from '../support/client.js';
import { eventually, ozoned } from '../support/command.js';
import { isRoot } from '../support/files.js';
import { isAlive, running, tree } from './running.js';

const typescript = (word) => `import { found, type Request } from 'ozoned';
interface Unused { a: 1 }
function handle({ subPath }: Request) {
  const word: string = '${word}';
  return subPath === 'word' ? found({ body: word }) : { kind: 'next' };
}
export default { name: 'typed', hooks: { onRequest: handle } };`;

async function debugged({ server = '', ...options } = {}) {
  const started = await running({
    server: `<extension module="typed.ts"/>${server}`,
    files: { 'typed.ts': typescript('one') },
    flags: ['--inspect=0'],
    ...options,
  });
  return Object.assign(started, { debugPort: Number(/Debugging at 127\.0\.0\.1:(\d+)/.exec(started.output)[1]) });
}

/** A client of the DevTools protocol, which finds its target as debuggers do. */
async function attach(port) {
  const [{ webSocketDebuggerUrl }] = JSON.parse((await send(port, '/json/list')).body);
  expect(new URL(webSocketDebuggerUrl).host).toBe(`127.0.0.1:${port}`);
  const socket = new WebSocket(webSocketDebuggerUrl).on('error', () => {});
  onTestFinished(() => socket.terminate());
  socket.on('message', (data) => {
    const { id, method, result, params } = JSON.parse(data);
    socket.emit(method ?? `reply ${id}`, result ?? params);
  });
  await once(socket, 'open');
  let lastId = 0;
  async function call(method, params) {
    socket.send(JSON.stringify({ id: ++lastId, method, params }));
    return (await once(socket, `reply ${lastId}`))[0];
  }
  return {
    call,
    closed: new Promise((done) => socket.on('close', done)),
    evaluate: async (expression) => (await call('Runtime.evaluate', { expression })).result.value,
    /** Sends a request that stops at line 5 of the TypeScript, and reads a variable there. */
    async pause(server) {
      await call('Debugger.enable');
      await call('Debugger.setBreakpointByUrl', { urlRegex: 'typed\\.ts$', lineNumber: 4 });
      const paused = once(socket, 'Debugger.paused');
      const response = server.get('/word');
      const [{ callFrameId }] = (await paused)[0].callFrames;
      const { result } = await call('Debugger.evaluateOnCallFrame', { callFrameId, expression: 'word' });
      return { word: result.value, response };
    },
  };
}

test('a worker stays paused at a breakpoint in TypeScript for longer than it may hang', async () => {
  const server = await debugged({ env: { OZONED_HANG_TIMEOUT: '1' } });
  const client = await attach(server.debugPort);
  const { word, response } = await client.pause(server);
  await sleep(2000);
  await client.call('Debugger.resume');
  expect([word, await response]).toEqual(['one', 'one']);
  expect(server.output).not.toMatch(/hangs|Debugger listening/);
});

test('a reload lets the paused worker finish and exit, and puts the new one at the same port', async () => {
  const server = await debugged();
  const pid = Number(await server.get('/pid'));
  const first = await attach(server.debugPort);
  const { response } = await first.pause(server);
  server.write({ 'typed.ts': typescript('two') });
  expect((await server.command('reload')).code).toBe(0);
  await first.closed;
  expect(await response).toBe('one');
  await eventually(() => expect(isAlive(pid)).toBe(false));

  const again = await (await attach(server.debugPort)).pause(server);
  expect(again.word).toBe('two');
  expect((await server.command('stop')).code).toBe(0);
  expect(await again.response).toBe('two');
});

test('a failed reload leaves the debugger attached', async () => {
  const server = await debugged();
  const client = await attach(server.debugPort);
  server.write({ 'typed.ts': '(' });
  expect((await server.command('reload')).code).toBe(1);
  expect(await client.evaluate('String(process.pid)')).toBe(await server.get('/pid'));
});

test('the replacement of a crashed worker takes the port over', async () => {
  const server = await debugged();
  const first = await attach(server.debugPort);
  const pid = await first.evaluate('process.pid');
  await server.get('/crash');
  await first.closed;
  await eventually(() => expect(isAlive(pid)).toBe(false));
  expect(await (await attach(server.debugPort)).evaluate('String(process.pid)')).toBe(await server.get('/pid'));
});

test('there is one worker, on loopback, and SIGUSR1 opens no inspector in the supervisor', async () => {
  const env = { NODE_OPTIONS: '--inspect-port=127.0.0.1:0' };
  const server = await debugged({ server: '<workers>3</workers>', env });
  process.kill(-server.child.pid, 'SIGUSR1');
  expect((await server.command('status')).output.match(/worker \d+/g)).toHaveLength(1);
  const client = await attach(server.debugPort);
  expect(await client.evaluate("process.getBuiltinModule('inspector').url()")).toMatch(/^ws:\/\/127\.0\.0\.1:/);
  expect(server.output).toContain('--inspect runs one worker');
  expect(server.output).not.toContain('Debugger listening');
});

test("a request for another host's name is refused, against DNS rebinding", async () => {
  const { debugPort } = await debugged();
  expect((await send(debugPort, '/json/list', { headers: { host: 'other.test' } })).status).toBe(400);
});

test.runIf(isRoot)('the debugger gets the rights of <user>, not those of root', async () => {
  const server = await debugged({ server: '<user>54321</user><group>54321</group>' });
  expect(await (await attach(server.debugPort)).evaluate('process.geteuid()')).toBe(54321);
});

test('a port that is taken, or an address, fails the start', async () => {
  const port = await listen(net.createServer());
  for (const [value, output] of [
    [port, /debugger's port \d+: address already in use.*--inspect=PORT/s],
    ['127.0.0.1:0', /Expected a number/],
  ]) {
    const result = await ozoned(['-c', 'o.conf', `--inspect=${value}`], tree());
    expect(result).toEqual({ code: 1, output: expect.stringMatching(output) });
  }
});
