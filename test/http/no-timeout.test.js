import http from 'node:http';
import http2 from 'node:http2';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { found } from 'ozoned';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { end, record, STDOUT } from '../extensions/fastcgi-records.js';
import { fastCgiServer } from '../extensions/fastcgi-server.js';
import { HEAD, scripts } from '../extensions/scripts.js';
import { connect, listen, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { ask, handshake, secureSite, session } from './secure.js';

/** Longer than a timer that overflows, which fires after 1 ms. */
const pause = () => sleep(50);

describe.each(['0', 'notimeout'])('a timeout of %s is none', (value) => {
  const server = `<timeout>${value}</timeout><servertimeout>${value}</servertimeout><shutdowntimeout>0</shutdowntimeout>`;

  async function withStep(create) {
    return secureSite({ server, host: '<step/>', extensions: [{ name: 'step', tags: { step: { create } } }] });
  }

  test('for a client that waits an hour before its handshake, and in its headers and body', async () => {
    vi.useFakeTimers({ toFake: ['performance', 'setTimeout', 'clearTimeout', 'setInterval', 'clearInterval'] });
    onTestFinished(() => vi.useRealTimers());
    const anHour = async () => {
      await pause();
      vi.advanceTimersByTime(3600_000);
    };
    const handle = async (request) => found({ body: await text(request.body()) });
    const { port, secure } = await withStep(() => ({ handle }));
    const [plain, unshaken] = [await connect(port), await connect(secure)];
    const stream = session(secure).request({ ':path': '/', ':method': 'POST' });
    stream.write('a');
    for (const part of ['POST / HTTP/1.1\r\n', 'host: a\r\ncontent-length: 2\r\n\r\na', 'b']) {
      await anHour();
      plain.socket.write(part);
    }
    expect(await text(stream.end('b'))).toBe('ab');
    await eventually(() => expect(plain.received).toMatch(/^HTTP\/1.1 200.*ab$/s));
    unshaken.socket.removeAllListeners('data');
    await handshake(secure, { socket: unshaken.socket });
  });

  test.each([
    ['http', http, {}],
    ['http', http, { method: 'POST', body: 'a', headers: { expect: '100-continue' } }],
    ['h2c', http2, {}],
  ])('for an upstream (%s, case %#)', async (scheme, protocol, options) => {
    const upstream = protocol.createServer((_, response) => pause().then(() => response.end('late')));
    const host = `<revproxy to="${scheme}://127.0.0.1:${await listen(upstream)}"/>`;
    const { port } = await secureSite({ server, host, loads: ['revproxy'] });
    expect((await send(port, '/', options)).body).toBe('late');
  });

  test('for FastCGI and CGI', async () => {
    const reply = Buffer.concat([record(STDOUT, 'Content-Type: text/plain\r\n\r\nlate'), end()]);
    const fastCgi = fastCgiServer((socket) => pause().then(() => socket.end(reply)));
    const host = `<cgi root="bin" dir="@ROOT@/cgi"/><php dir="@ROOT@/www" address="127.0.0.1:${await listen(fastCgi.server)}"/>`;
    const script = `sleep 0.05; ${HEAD}; printf late`;
    const { port } = await scripts(script, { timeout: 0, server, host, files: { 'www/a.php': '' } });
    expect([(await send(port, '/a.php')).body, (await send(port, '/bin/a')).body]).toEqual(['late', 'late']);
  });

  test('for an extension that makes a timer of it, or runs in the background', async () => {
    const { secure } = await withStep((_, context) => ({
      async handle(request) {
        const timedOut = sleep(context.server.upstreamTimeout * 1000, 'timed out', { ref: false });
        const status = context.runInBackground(request, { handle: () => pause().then(() => found({ status: 201 })) });
        return found({ body: String(await Promise.race([timedOut, status])) });
      },
    }));
    expect((await ask(session(secure), '/')).body).toBe('201');
  });
});
