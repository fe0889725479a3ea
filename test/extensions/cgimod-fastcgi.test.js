import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { PassThrough } from 'node:stream';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort, listen, send } from '../support/client.js';
import { HELD_SECONDS, heldTimeouts } from '../support/clock.js';
import { tempTree } from '../support/files.js';
import { end, record, STDERR, STDOUT } from './fastcgi-records.js';
import { fastCgiServer } from './fastcgi-server.js';
import { atRest, explain, FLOOD_BYTES, flood } from './gateways.js';
import { scripts } from './scripts.js';

describe('<fastcgi>', () => {
  const START = record(STDOUT, 'Content-Type: text/plain\r\n\r\nhalf');
  const tag = (address) =>
    String.raw`<fastcgi regexp="(.*\.php)" dir="@ROOT@/php" script="\1" address="${address}"><setenv var="A" val="b"/></fastcgi>`;

  /** A site before a FastCGI server that calls `answer(socket)` once it has a whole request. */
  async function fastcgi(answer, { unix, ...options } = {}) {
    const { calls, server } = fastCgiServer(answer);
    const path = unix && `${tempTree()}/socket`;
    if (unix) {
      await once(server.listen(path), 'listening');
      onTestFinished(() => server.close());
    }
    const host = tag(unix ? `unix:${path}` : `127.0.0.1:${await listen(server)}`);
    return { calls, ...(await scripts('', { host, files: { 'php/a.php': '', 'php/a.jpg': '' }, ...options })) };
  }

  test.each([
    ['TCP', false],
    ['a Unix socket', true],
  ])('passes the variables and a chunked body over %s', async (_, unix) => {
    const { port, root, calls } = await fastcgi((socket) => socket.end(Buffer.concat([START, end()])), { unix });
    const body = Buffer.alloc(200_000, 'abcdefg');
    const headers = { 'transfer-encoding': 'chunked', 'x-long': 'x'.repeat(300), proxy: 'withheld', cookie: 'a=\xe9' };
    expect(await send(port, '/a.php/b?c', { method: 'POST', headers, body })).toMatchObject({
      status: 200,
      body: 'half',
    });
    expect(calls[0].params).toMatchObject({
      SCRIPT_FILENAME: `${root}/php/a.php`,
      PATH_INFO: '/b',
      REQUEST_URI: '/a.php/b?c',
      CONTENT_LENGTH: '200000',
      HTTP_X_LONG: headers['x-long'],
      HTTP_COOKIE: headers.cookie,
      A: 'b',
    });
    expect([calls[0].params.HTTP_PROXY, calls[0].input.equals(body)]).toEqual([undefined, true]);
  });

  test('reads records however they are cut, and logs standard error', async () => {
    const { get, logs } = await fastcgi(async (socket) => {
      const records = [record(STDOUT, 'Status: 2'), record(STDERR, 'oops', 0), record(STDOUT, '01\n\nbody'), end()];
      for (const byte of Buffer.concat(records)) {
        socket.write(Buffer.from([byte]));
        await new Promise(setImmediate);
      }
    });
    expect(await get('/a.php')).toMatchObject({ status: 201, body: 'body' });
    expect(JSON.stringify(logs)).toMatch('a.php: oops');
  });

  test.each(['/none.php', '/a.jpg/x.php', '/a.jpg', '/..%2Fphp/a.php'])('does not pass on %s', async (url) => {
    const { get, calls } = await fastcgi((socket) => socket.end());
    expect([(await get(url)).status, calls]).toEqual([404, []]);
  });

  test.each([
    ['hangs up', 502, (socket) => socket.end()],
    ['speaks another protocol', 502, (socket) => socket.write('HTTP/1.1 400 Bad Request\r\n\r\n')],
    ['is overloaded', 502, (socket) => socket.write(end(2))],
  ])('a server that %s gives %d and is hung up on', async (_, status, answer) => {
    const { get, calls } = await fastcgi(answer);
    expect((await get('/a.php')).status).toBe(status);
    await calls[0].gone;
  });

  test('a server that stays silent gives 504 and is hung up on', async () => {
    const timeouts = heldTimeouts();
    const server = `<servertimeout>${HELD_SECONDS}</servertimeout>`;
    const { get, calls } = await fastcgi(() => timeouts.expire(), { server });
    expect((await get('/a.php')).status).toBe(504);
    await calls[0].gone;
  });

  test('a server that answers and hangs up before it has the body is heard', async () => {
    const body = new PassThrough();
    const hasty = net.createServer((socket) =>
      socket.once('data', () => {
        socket.write(Buffer.concat([START, end()]));
        socket.destroy();
        // The next piece is written before the answer can be read.
        body.end('b');
      }),
    );
    const path = `${tempTree()}/socket`;
    await once(hasty.listen(path), 'listening');
    onTestFinished(() => hasty.close());
    const { get } = await scripts('', { host: tag(`unix:${path}`), files: { 'php/a.php': '' } });
    const response = await get('/a.php', { method: 'POST', headers: { 'content-length': '1' }, body });
    expect(response).toMatchObject({ status: 200, body: 'half' });
  });

  test('a server that is down gives 502', async () => {
    const { get } = await scripts('', { host: tag(`127.0.0.1:${await freePort()}`), files: { 'php/a.php': '' } });
    expect((await get('/a.php', { method: 'POST', body: 'a' })).status).toBe(502);
  });

  test('a server that closes before its last record leaves a broken response', async () => {
    const { port } = await fastcgi((socket) => socket.end(START));
    await expect(send(port, '/a.php')).rejects.toThrow(/aborted|hang up|ECONNRESET/);
  });

  test('a server that floods is held, and freed when the client leaves', async () => {
    let written;
    const { port, calls } = await fastcgi((socket) => {
      socket.write(START);
      written = flood(socket, (bytes) => record(STDOUT, bytes));
    });
    const [response] = await once(http.get(`http://127.0.0.1:${port}/a.php`, { agent: false }), 'response');
    expect(await atRest(written)).toBeLessThan(FLOOD_BYTES / 2);
    response.destroy();
    await calls[0].gone;
  });

  test('explain names the script without contacting the server', async () => {
    let connections = 0;
    const port = await listen(net.createServer((socket) => ++connections && socket.destroy()));
    const host = tag(`127.0.0.1:${port}`);
    const { root, output } = await explain('/a.php', { loads: ['cgimod'], host, files: { 'php/a.php': '' } });
    expect([output, connections]).toEqual([expect.stringContaining(`${root}/php/a.php`), 0]);
  });
});
