import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { closed } from '../http/secure.js';
import { listen } from '../support/client.js';
import { HELD_SECONDS, heldTimeouts } from '../support/clock.js';
import { eventually } from '../support/command.js';
import { atRest, byteCount, CLIENTS, FLOOD_BYTES } from './gateways.js';
import { HEAD, scripts, sh } from './scripts.js';

const MAX_RUNNING = 32;
const MAX_WAITING = 256;
const NODE = `'${process.execPath}'`;

/** A command that lives until it is killed. `started` resolves to its connection, which closes when it is. */
async function witness() {
  const server = net.createServer((socket) => socket.on('error', () => {}).resume());
  const command = `${NODE} -e "net.connect(${await listen(server)}, '127.0.0.1', () => console.log(process.argv[1]))"`;
  return { command, started: once(server, 'connection').then(([socket]) => ({ killed: closed(socket) })) };
}

describe('a script is killed with its children', () => {
  test('if it hangs: before its headers with 504, after them with a broken response', async () => {
    const timeouts = heldTimeouts();
    const [early, late] = [await witness(), await witness()];
    const made = await scripts(`trap '' TERM; ${early.command} >/dev/null & wait`, {
      timeout: HELD_SECONDS,
      files: { 'cgi/b': sh(`${HEAD}; ${late.command} half & wait`) },
    });
    const response = made.get('/bin/a');
    const [{ whole }] = await Promise.all([CLIENTS[2](made, '/bin/b'), early.started, late.started]);
    await eventually(() => expect(timeouts.count()).toBe(2));
    timeouts.expire();
    expect([(await response).status, await whole]).toEqual([504, false]);
    for (const { started } of [early, late]) await (await started).killed;
  });

  test.each(Object.keys(CLIENTS))('if an HTTP/%s client leaves in mid-body', async (version) => {
    const { command, started } = await witness();
    const made = await scripts(`${HEAD}; ${command} half & wait`);
    const [{ leave }, { killed }] = await Promise.all([CLIENTS[version](made, '/bin/a'), started]);
    leave();
    await killed;
    expect(made.logs).toEqual([]);
  });

  test('if the client leaves before the headers', async () => {
    const { command, started } = await witness();
    const { get } = await scripts(`${command} >/dev/null & wait`);
    const client = new AbortController();
    const response = get('/bin/a', { signal: client.signal });
    const { killed } = await started;
    client.abort();
    await expect(response).rejects.toThrow();
    await killed;
  });

  test('if it dies of a signal and leaves them behind', async () => {
    const { command, started } = await witness();
    const { get } = await scripts(`{ ${command} 2>&- & } | head -n 1 >/dev/null; kill -9 $$`);
    expect((await get('/bin/a')).status).toBe(502);
    await (await started).killed;
  });

  test('if it floods in answer to a HEAD', async () => {
    const { command, started } = await witness();
    const { get } = await scripts(`${command} | { read up; ${HEAD}; yes; }`);
    expect((await get('/bin/a', { method: 'HEAD' })).status).toBe(200);
    await (await started).killed;
  });
});

describe('a script is not killed', () => {
  test('while it finishes its work after a HEAD', async () => {
    const { get, root } = await scripts(`${HEAD}; until [ -e go ]; do sleep 0.02; done; echo body; : > finished`);
    await get('/bin/a', { method: 'HEAD' });
    fs.writeFileSync(`${root}/cgi/go`, '');
    await eventually(() => fs.accessSync(`${root}/cgi/finished`));
  });

  test('nor is what it leaves running on purpose', async () => {
    const job = 'for i in $(seq 5000); do [ -e go ] && break; sleep 0.02; done; : > finished';
    const { get, root } = await scripts(`{ ${job}; } >/dev/null & ${HEAD}`);
    expect((await get('/bin/a')).status).toBe(200);
    fs.writeFileSync(`${root}/cgi/go`, '');
    await eventually(() => fs.accessSync(`${root}/cgi/finished`));
  });

  test('but held, if it floods a client that does not read', async () => {
    const blocks = FLOOD_BYTES / 2 ** 22;
    const { port, root } = await scripts(
      `${HEAD}; for i in ${'x '.repeat(blocks)}; do printf x >> count; cat block; done`,
      {
        files: { 'cgi/block': Buffer.alloc(2 ** 22), 'cgi/count': '' },
      },
    );
    const [response] = await once(http.get(`http://127.0.0.1:${port}/bin/a`, { agent: false }), 'response');
    expect(await atRest(() => fs.statSync(`${root}/cgi/count`).size)).toBeLessThan(blocks / 2);
    expect(await byteCount(response)).toBe(FLOOD_BYTES);
  });
});

describe('the bound on running scripts', () => {
  const many = (count, make) => Array.from({ length: count }, make);

  /** Takes every slot with a script that runs until `release()`. */
  async function crowded(options) {
    const made = await scripts(`${HEAD}; printf x >> count; exec sleep 600`, {
      ...options,
      files: { 'cgi/count': '' },
    });
    const crowd = () => {
      const clients = [];
      const leave = () => clients.map((client) => client.abort());
      onTestFinished(leave);
      const get = () => {
        clients.push(new AbortController());
        return made.get('/bin/a', { signal: clients.at(-1).signal }).catch(() => ({}));
      };
      return { get, leave };
    };
    const started = () => fs.statSync(`${made.root}/cgi/count`).size;
    const running = crowd();
    many(MAX_RUNNING, running.get);
    await eventually(() => expect(started()).toBe(MAX_RUNNING));
    return { ...made, crowd, started, release: running.leave };
  }

  test('makes more wait, refuses still more with 503, and forgets those who leave', async () => {
    const { get, crowd, started, release } = await crowded();
    const first = crowd();
    const refused = await Promise.race(many(MAX_WAITING + 1, first.get));
    expect(refused).toMatchObject({ status: 503, headers: { 'retry-after': '1' } });
    first.leave();
    const waiting = get('/bin/env');
    expect(await atRest(started)).toBe(MAX_RUNNING);
    release();
    expect([(await waiting).status, started()]).toEqual([200, MAX_RUNNING]);
  });

  test('keeps nobody waiting for longer than <cgitimeout>', async () => {
    const timeouts = heldTimeouts();
    const { get } = await crowded({ timeout: HELD_SECONDS });
    await eventually(() => expect(timeouts.count()).toBe(MAX_RUNNING));
    const waiting = get('/bin/env');
    await eventually(() => expect(timeouts.count()).toBe(MAX_RUNNING + 1));
    timeouts.expire({ newest: true });
    expect((await waiting).status).toBe(503);
  });

  test.each([
    ['succeeds', sh(HEAD), 200],
    ['fails', sh('exit 1'), 502],
    ['cannot start', { text: '#!/no/such/interpreter\n', mode: 0o755 }, 502],
    ['redirects to another script', sh(String.raw`printf 'Location: /bin/a\n\n'`), 200],
  ])('gives back the slot of a script that %s', async (_, script, status) => {
    const { get } = await scripts(HEAD, { files: { 'cgi/b': script } });
    const responses = await Promise.all(many(MAX_RUNNING + 2, () => get('/bin/b')));
    expect(new Set(responses.map((response) => response.status))).toEqual(new Set([status]));
  });
});
