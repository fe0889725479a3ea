import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { found, next } from 'ozoned';
import { expect, onTestFinished, test } from 'vitest';
import { connect, send } from '../support/client.js';
import { steppedClock } from '../support/clock.js';
import { eventually } from '../support/command.js';
import { ask, closed, handshake, secureSite, session } from './secure.js';

// Each test makes one timeout short and the others longer than a test may take, so a close can have only one cause.
async function timed({ client = 600, keepAlive = 600, more = '' }) {
  steppedClock();
  const ended = [];
  const handle = (request) => {
    request.defer(() => ended.push([request.path, request.signal.aborted]));
    if (request.subPath === 'read')
      return request
        .body()
        .toArray()
        .then(() => found({ body: 'read' }));
    if (request.subPath === 'prompt') return setImmediate(found({ body: 'prompt' }));
    if (request.subPath === 'never') return new Promise(() => {});
    return request.subPath === 'slow' ? new Promise((done) => setTimeout(done, 1200, found({ body: 'late' }))) : next();
  };
  const made = await secureSite({
    loads: ['staticmod'],
    extensions: [{ name: 'slow', tags: { slow: { create: () => ({ handle }) } } }],
    files: { big: Buffer.alloc(40e6), small: 'small' },
    server: `<timeout>${client}</timeout><keepalivetimeout>${keepAlive}</keepalivetimeout><shutdowntimeout>0</shutdowntimeout>${more}`,
    host: '<slow/><static dir="@ROOT@"/>',
  });
  return { ...made, ended };
}

function trickle(socket, bytes) {
  const timer = setInterval(() => socket.write(bytes), 40);
  onTestFinished(() => clearInterval(timer));
}

const get = (path) => `GET ${path} HTTP/1.1\r\nhost: a\r\n\r\n`;

test('a client that says nothing is dropped: before a request, a handshake or the HTTP/2 preface', async () => {
  const { port, secure } = await timed({ client: 0.3 });
  const h2 = (await handshake(secure, { ALPNProtocols: ['h2'] })).resume();
  const [plain, unshaken] = await Promise.all([
    (await connect(port)).closed,
    (await connect(secure)).closed,
    closed(h2),
  ]);
  expect([plain, unshaken]).toEqual(['', '']);
});

test.each(['', get('/small')])('headers that trickle in get 408 (after %j)', async (first) => {
  const peer = await connect((await timed({ client: 0.3 })).port);
  if (first)
    await once(
      peer.socket
        .setNoDelay()
        .on('error', () => {})
        .write(first) && peer.socket,
      'data',
    );
  peer.socket.write('GET / HTTP/1.1\r\nx: ');
  trickle(peer.socket, 'x');
  expect(await peer.closed).toContain('HTTP/1.1 408');
});

test('a handshake that trickles in is dropped', async () => {
  const peer = await connect((await timed({ client: 0.3 })).secure);
  peer.socket.write(Buffer.from([0x16, 3, 1, 0x3f, 0xff]));
  trickle(peer.socket, '\x01');
  expect(await peer.closed).toBe('');
});

test('HTTP/2 headers that never end are dropped', async () => {
  const socket = (await handshake((await timed({ client: 0.3 })).secure, { ALPNProtocols: ['h2'] })).resume();
  const frame = (type, flags, id, ...payload) =>
    Buffer.from([0, 0, payload.length, type, flags, 0, 0, 0, id, ...payload]);
  socket.write(
    Buffer.concat([
      Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'),
      frame(4, 0, 0),
      frame(1, 5, 1, 0x82, 0x87, 0x84, 1, 1, 97),
    ]),
  );
  let received = '';
  socket.on('data', (chunk) => (received += chunk));
  await eventually(() => expect(received).toContain('</html>'));
  socket.write(frame(1, 1, 3, 0x82));
  await closed(socket);
});

test('an idle connection is closed at <keepalivetimeout>, pings or not', async () => {
  const { port, secure } = await timed({ keepAlive: 0.3 });
  const peer = await connect(port);
  peer.socket.write(get('/small'));
  const client = session(secure);
  await ask(client, '/small');
  const pings = setInterval(() => client.destroyed || client.ping(() => {}), 40);
  await closed(client).finally(() => clearInterval(pings));
  expect(await peer.closed).toMatch(/small$/);
});

test('a client that stops reading is dropped, with and without TLS and on both versions', async () => {
  const { port, secure, ended } = await timed({ client: 0.3 });
  (await connect(port)).socket.pause().write(get('/big'));
  (await handshake(secure)).pause().write(get('/big'));
  session(secure)
    .request({ ':path': '/big' })
    .on('error', () => {})
    .pause();
  await eventually(() => expect(ended).toEqual(Array(3).fill(['/big', true])));
});

test("a slow step is not the client's fault", async () => {
  const { port, secure } = await timed({ client: 0.3, keepAlive: 0.3 });
  const responses = await Promise.all([send(port, '/slow'), ask(session(secure), '/slow')]);
  expect(responses.map(({ body }) => body)).toEqual(['late', 'late']);
});

test('a client that closes its side gets a prompt answer, and otherwise counts as gone', async () => {
  const { port, ended } = await timed({});
  const [prompt, gone] = [await connect(port), await connect(port)];
  prompt.socket.end(get('/prompt'));
  gone.socket.end(get('/never'));
  expect(await prompt.closed).toMatch(/prompt$/);
  await eventually(() => expect(ended).toContainEqual(['/never', true]));
});

test.each([
  [1, 'HTTP/1.1 408'],
  [2500, 'HTTP/1.1 200'],
])('a body that comes %d bytes at a time for longer than the timeout gets %s', async (bytes, answer) => {
  const peer = await connect((await timed({ client: 1 })).port);
  peer.socket.write('POST /read HTTP/1.1\r\nhost: a\r\ncontent-length: 100000\r\n\r\n');
  trickle(peer.socket, 'x'.repeat(bytes));
  await eventually(() => expect(peer.received.slice(0, 12)).toBe(answer));
});

test('an answered request whose body never ends is dropped', async () => {
  const peer = await connect((await timed({ client: 0.3 })).port);
  peer.socket.write('POST /small HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n');
  trickle(peer.socket, '1\r\nx\r\n');
  expect(await peer.closed).toContain('405');
});

test('<maxconnected> counts plain, handshaking and HTTP/2 connections together', async () => {
  const { port, secure } = await timed({ more: '<maxconnected>3</maxconnected>' });
  const [first] = [await connect(port), await connect(secure)];
  await ask(session(secure), '/small');
  await expect(send(port, '/small')).rejects.toThrow();
  await expect(handshake(secure)).rejects.toThrow();
  first.socket.destroy();
  await eventually(async () => expect((await send(port, '/small')).body).toBe('small'));
});

test('pipelined requests are answered in order', async () => {
  const peer = await connect((await timed({})).port);
  peer.socket.write(`${get('/slow')}${get('/small')}GET /none HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n`);
  expect(await peer.closed).toMatch(/late.*small.*404/s);
});

test('an HTTP/1.0 connection that is broken off while it is closing still gives up its place', async () => {
  const ended = [];
  function handle({ raw }) {
    raw.req.socket.on('close', () => ended.push('closed')).end();
    return { kind: 'close' };
  }
  const { port } = await secureSite({
    extensions: [{ name: 'both', tags: { both: { create: () => ({ handle }) } } }],
    server: '<shutdowntimeout>0</shutdowntimeout>',
    host: '<both/>',
  });
  (await connect(port)).socket.write('GET / HTTP/1.0\r\n\r\n');
  await eventually(() => expect(ended).toEqual(['closed']));
});
