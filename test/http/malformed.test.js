import { once } from 'node:events';
import { found } from 'ozoned';
import { expect, test } from 'vitest';
import { connect, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { ask, closed, secureSite, session } from './secure.js';

/** A site that answers everything, once it has read the body, and notes the paths that got so far. */
async function open() {
  const reached = [];
  const handle = async (request) => {
    await request.body().toArray();
    reached.push(request.path);
    return found({ body: 'ok' });
  };
  const extensions = [{ name: 'all', tags: { all: { create: () => ({ handle }) } } }];
  return { reached, ...(await secureSite({ extensions, host: '<all/>' })) };
}

const head = (...lines) => `${lines.join('\r\n')}\r\n\r\n`;
const POST = 'POST / HTTP/1.1\r\nHost: a';
const SMUGGLED = head('GET /smuggled HTTP/1.1', 'Host: a');

test.each([
  ['a URL over 8 KiB', 414, head(`GET /${'a'.repeat(8192)} HTTP/1.1`, 'Host: a')],
  ['a URL over the limit of the whole head', 414, head(`GET /${'a'.repeat(100_000)} HTTP/1.1`, 'Host: a')],
  ['one huge header', 431, head('GET / HTTP/1.1', 'Host: a', `X: ${'a'.repeat(17_000)}`)],
  ['thousands of headers', 431, head('GET / HTTP/1.1', 'Host: a', ...Array(5000).fill('X-Small: a'))],
  ['no Host', 400, head('GET / HTTP/1.1')],
  ['no Host beside an absolute URL', 400, head('GET http://a/ HTTP/1.1')],
  ['two Hosts', 400, head('GET / HTTP/1.1', 'Host: a', 'host: b')],
  ['the same Host twice', 400, head('GET / HTTP/1.1', 'Host: a', 'Host: a')],
  ['a second Host after 3,000 headers', 400, head('GET / HTTP/1.1', 'Host: a', ...Array(3000).fill('x:'), 'Host: b')],
  ...['', 'a b', 'a/b', 'u@a', 'a:b', 'a:65536', '[::1', 'a..b', 'a,b', '<a>'].map((host) => [
    `the Host "${host}"`,
    400,
    head('GET / HTTP/1.1', `Host: ${host}`),
  ]),
  ['a space before a colon', 400, head('GET / HTTP/1.1', 'Host : a')],
  ['a folded header', 400, head('GET / HTTP/1.1', 'Host: a', 'X: a', ' b')],
  ['lines that end in a bare line feed', 400, 'GET / HTTP/1.1\nHost: a\n\n'],
  ['bytes that are not HTTP', 400, '\x16\x03\x01\x02\x00\x01\r\n\r\n'],
])('%s gets %d and meets no step', async (_, status, bytes) => {
  const { port, reached } = await open();
  const peer = await connect(port);
  peer.socket.write(bytes, 'latin1');
  await eventually(() => expect(peer.received).toContain('</html>'));
  expect([Number(peer.received.slice(9, 12)), reached]).toEqual([status, []]);
  expect((await send(port, '/')).body).toBe('ok');
});

test.each([
  ['a length and chunks', head(POST, 'Content-Length: 5', 'Transfer-Encoding: chunked')],
  ['chunks and a length', head(POST, 'Transfer-Encoding: chunked', 'Content-Length: 5')],
  ['two lengths', head(POST, 'Content-Length: 5', 'Content-Length: 6')],
  ['a list of lengths', head(POST, 'Content-Length: 5, 5')],
  ['a signed length', head(POST, 'Content-Length: +5')],
  ['an unknown encoding', head(POST, 'Transfer-Encoding: xchunked')],
  ['an encoding under the chunks', head(POST, 'Transfer-Encoding: gzip, chunked')],
  ['an encoding over the chunks', head(POST, 'Transfer-Encoding: chunked', 'Transfer-Encoding: identity')],
  ['chunks in HTTP/1.0', head('POST / HTTP/1.0', 'Connection: keep-alive', 'Transfer-Encoding: chunked')],
  ['a faulty chunk', `${head(POST, 'Transfer-Encoding: chunked')}zz\r\n`],
])('a body with %s gets 400, and nothing after it counts as a request', async (_, bytes) => {
  const { port, reached } = await open();
  const peer = await connect(port);
  peer.socket.write(`${bytes}0\r\n\r\n${SMUGGLED}`);
  expect((await peer.closed).match(/^HTTP\/1.1 \d+/gm)).toEqual(['HTTP/1.1 400']);
  expect(reached).toEqual([]);
});

test.each([
  ['keep-alive', ['HTTP/1.1 200', 'HTTP/1.1 400']],
  ['close', ['HTTP/1.1 200']],
])('a whole request with Connection: %s is answered, whatever follows it', async (connection, answers) => {
  const peer = await connect((await open()).port);
  peer.socket.write(`${head('GET / HTTP/1.1', 'Host: a', `Connection: ${connection}`)}\0 junk`);
  expect((await peer.closed).match(/HTTP\/1.1 \d+/g)).toEqual(answers);
});

test('whole requests get their own answers before the one whose body is malformed gets 400', async () => {
  const { port, reached } = await open();
  const peer = await connect(port);
  const whole = ['/1', '/2'].map((path) => head(`GET ${path} HTTP/1.1`, 'Host: a')).join('');
  peer.socket.write(`${whole}${head(POST, 'Transfer-Encoding: chunked')}zz\r\n`);
  expect((await peer.closed).match(/HTTP\/1.1 \d+/g)).toEqual(['HTTP/1.1 200', 'HTTP/1.1 200', 'HTTP/1.1 400']);
  expect(reached).toEqual(['/1', '/2']);
});

test('HTTP/2 has the same limits', async () => {
  const { secure, reached } = await open();
  const status = async (path, headers) => (await ask(session(secure), path, headers)).status;
  expect(await status(`/${'a'.repeat(8192)}`)).toBe(414);
  expect(await status('/', { ':authority': 'a', host: 'b' })).toBe(400);
  expect(await status('/', { x: 'a'.repeat(17_000) })).toBe(431);
  expect(reached).toEqual([]);
});

test('a client that resets HTTP/2 streams by the thousand loses its connection', async () => {
  const { secure } = await open();
  const client = session(secure);
  await once(client, 'connect');
  const ended = closed(client);
  let resets = 0;
  for (; resets < 20_000 && !client.closed && !client.destroyed; resets += 50) {
    const streams = Array.from({ length: 50 }, () => client.request({ ':method': 'POST' }).on('error', () => {}));
    await new Promise((done) => client.ping(done));
    for (const stream of streams) stream.close(8);
  }
  expect(resets).toBeLessThan(20_000);
  await ended;
  expect((await ask(session(secure), '/')).body).toBe('ok');
});
