import fs from 'node:fs';
import { next } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { running } from '../process/running.js';
import { send } from '../support/client.js';
import { eventually, ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const POINTS = ['onPreStart', 'onPostStart', 'onPreStop', 'onPostStop'];
const failing = () => Promise.reject(new Error('no database'));
const turn = () => new Promise(setImmediate);

/** An extension that notes each point, with its reason, after a wait. */
function noting(seen) {
  const note = (point) => (_, reason) => turn().then(() => seen.push(reason ? `${point} ${reason}` : point));
  return { name: 'noting', hooks: Object.fromEntries(POINTS.map((point) => [point, note(point)])) };
}

describe("in the caller's process", () => {
  test('loading, listening and closing each wait for their hooks, which run once', async () => {
    const seen = [];
    const { server } = await site({ extensions: [noting(seen)] });
    expect(seen).toEqual(['onPreStart']);
    await server.listen();
    expect(seen).toEqual(['onPreStart', 'onPostStart']);
    await Promise.all([server.close(), server.close()]);
    expect(seen).toEqual(['onPreStart', 'onPostStart', 'onPreStop shutdown', 'onPostStop shutdown']);
  });

  test.each([
    ['rejects', failing, 'no database'],
    ['times out', { method: () => new Promise(() => {}), timeout: 5 }, 'it took longer than its timeout of 5 ms'],
  ])('an onPreStart that %s fails the load', async (_, onPreStart, why) => {
    const seen = [];
    const message = await refusal({ extensions: [{ name: 'db', hooks: { onPreStart } }, noting(seen)] });
    expect([message, seen]).toEqual([`onPreStart of db failed: ${why}`, []]);
  });

  test.each(POINTS.slice(1))('a failure at %s is logged, and the other hooks run', async (point) => {
    const seen = [];
    const { server, logs } = await site({ extensions: [{ name: 'db', hooks: { [point]: failing } }, noting(seen)] });
    await server.listen();
    await server.close();
    expect(logs).toMatchObject([{ level: 'error', msg: `${point} of db failed`, err: { message: 'no database' } }]);
    expect(seen).toHaveLength(4);
  });

  test('the ports are open during onPreStop and closed by onPostStop', async () => {
    const seen = [];
    const knock = async () => seen.push(await send(port, '/').catch((error) => error));
    const { server, listen } = await site({
      extensions: [{ name: 'a', hooks: { onPreStop: knock, onPostStop: knock } }],
    });
    const port = await listen();
    await server.close();
    expect(seen).toMatchObject([{ status: 404 }, { code: 'ECONNREFUSED' }]);
  });

  test('onPostStop waits for the onPostResponse of the last request', async () => {
    const seen = [];
    const onPostResponse = () => new Promise((done) => setTimeout(done, 50)).then(() => seen.push('written'));
    const hooks = { onPostResponse, onPostStop: () => seen.push('closed') };
    const { server, get } = await site({ extensions: [{ name: 'audit', hooks }] });
    await get('/');
    await server.close();
    expect(seen).toEqual(['written', 'closed']);
  });

  test('hooks that hang delay onPostStop only for a while', async () => {
    const seen = [];
    const waiting = [];
    const hang = () => new Promise((resolve) => waiting.push(resolve));
    const hooks = { onPreStop: hang, onPostResponse: hang, onPostStop: () => seen.push('closed') };
    const { server, get } = await site({
      extensions: [{ name: 'a', hooks }],
      server: '<shutdowntimeout>0</shutdowntimeout>',
    });
    await get('/');
    await server.close();
    expect([seen, waiting.length]).toEqual([['closed'], 2]);
    for (const release of waiting) release();
  });

  test('a broadcast gives the result of a command, or none if it fails', async () => {
    const results = [];
    async function onRequest(_, { broadcast }) {
      results.push(await broadcast('a:echo', 'x', 'y'), await broadcast('a:fail'));
      return next();
    }
    const commands = { echo: (args) => args.join('+'), fail: failing };
    const { get, logs } = await site({ extensions: [{ name: 'a', commands, hooks: { onRequest } }] });
    await get('/');
    expect(results).toEqual([['x+y'], []]);
    expect(logs).toMatchObject([{ level: 'error', msg: 'the broadcast of a:fail failed' }]);
  });
});

describe('in workers', () => {
  const LIFE = `import { appendFileSync, existsSync } from 'node:fs';
const note = (point) => async (_, reason) => {
  await new Promise(setImmediate);
  if (point === 'onPreStart' && existsSync('broken')) throw new Error('no database');
  appendFileSync('life', process.pid + ' ' + point + (reason ? ':' + reason : '') + '\\n');
};
export default {
  name: 'life',
  commands: { pid: () => process.pid },
  hooks: {
    ...Object.fromEntries(${JSON.stringify(POINTS)}.map((point) => [point, note(point)])),
    onRequest: async ({ path }, { broadcast }) =>
      path === '/all' ? { kind: 'found', response: { body: String(await broadcast('life:pid')) } } : { kind: 'next' },
  },
};`;
  const STARTED = 'onPreStart onPostStart';
  const REPLACED = `${STARTED} onPreStop:replaced onPostStop:replaced`;
  const SHUT_DOWN = `${STARTED} onPreStop:shutdown onPostStop:shutdown`;

  async function living(workers = 1) {
    const server = await running({
      server: `<extension module="life.mjs"/><workers>${workers}</workers>`,
      files: { 'life.mjs': LIFE },
    });
    /** What each worker has been through, the oldest first. */
    function lives() {
      const byPid = new Map();
      for (const [, pid, point] of fs.readFileSync(`${server.root}/life`, 'utf8').matchAll(/(\d+) (.*)/g)) {
        byPid.set(pid, [...(byPid.get(pid) ?? []), point]);
      }
      return Array.from(byPid.values(), (points) => points.join(' '));
    }
    await eventually(() => expect(lives()).toEqual(Array(workers).fill(STARTED)));
    return Object.assign(server, { lives });
  }

  test('each goes through all four points, across a reload and a shutdown', async () => {
    const server = await living(2);
    await server.command('reload');
    await eventually(() => expect(server.lives()).toEqual([REPLACED, REPLACED, STARTED, STARTED]));
    expect(new Set((await server.get('/all')).split(',')).size).toBe(2);
    server.child.kill('SIGTERM');
    expect(await server.exited).toBe(0);
    expect(server.lives()).toEqual([REPLACED, REPLACED, SHUT_DOWN, SHUT_DOWN]);
  });

  test('onPostStop waits for a stream that outlasts the reload', async () => {
    const server = await living();
    const events = await server.open('/events');
    await server.command('reload');
    await eventually(() => expect(server.lives()).toEqual([`${STARTED} onPreStop:replaced`, STARTED]));
    events.destroy();
    await eventually(() => expect(server.lives()).toEqual([REPLACED, STARTED]));
  });

  test('an onPreStart that fails refuses the reload, and the old worker is not stopped', async () => {
    const server = await living();
    server.write({ broken: '' });
    const { code, output } = await server.command('reload');
    expect(output).toMatch(/o\.conf:4:\d+: onPreStart of life failed: no database/);
    expect([code, await server.get(), server.lives()]).toEqual([1, 'one', [STARTED]]);
  });

  test('check and explain run none of them', async () => {
    const root = tempTree({ 'life.mjs': LIFE, 'o.conf': configuration({ server: '<extension module="life.mjs"/>' }) });
    expect((await ozoned(['check', '-c', 'o.conf'], root)).code).toBe(0);
    expect((await ozoned(['explain', '-c', 'o.conf', '/'], root)).output).toMatch(/onRequest/);
    expect(fs.existsSync(`${root}/life`)).toBe(false);
  });
});
