import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { setImmediate as yieldTurn } from 'node:timers/promises';
import { acceptWebSocket, found } from 'ozoned';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocketServer } from 'ws';
import { conf, isAlive, running } from '../process/running.js';
import { authority, certificate, certificateFiles, ssl } from '../support/certificates.js';
import { connect, freePort } from '../support/client.js';
import { steppedClock } from '../support/clock.js';
import { eventually } from '../support/command.js';
import { connectStream, webSocketOverHttp2 as open } from '../support/http2-websocket.js';
import { ask, closed, secureSite, session } from './secure.js';

const abandon = () => ({ kind: 'abandon' });
const echo = (socket) => socket.on('message', (data, binary) => socket.send(data, { binary }));
const echoing = (request) => acceptWebSocket(request, echo);

/** A site in which `<chat/>` runs `handle`, and a session with it. */
async function chat(handle = echoing, parts = {}) {
  const made = await secureSite({
    loads: ['accesscontrol', 'outputfilter', 'redirectmod', 'revproxy', 'appmod'],
    extensions: [{ name: 'chat', tags: { chat: { create: () => ({ handle }) } } }],
    host: '<chat/>',
    ...parts,
  });
  return { ...made, client: session(made.secure, { maxSessionMemory: 100 }) };
}

/** The status and the body of the answer to an extended CONNECT. */
async function refusal(client, path = '/', headers = {}) {
  const stream = await connectStream(client, path, headers);
  let body = '';
  stream.on('data', (chunk) => (body += chunk));
  const [[received]] = await Promise.all([once(stream, 'response'), closed(stream)]);
  return { status: received[':status'], headers: received, body };
}

async function upstream(onRequest, onUpgrade) {
  const server = http.createServer(onRequest);
  if (onUpgrade) server.on('upgrade', onUpgrade);
  onTestFinished(() => server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `<revproxy to="http://127.0.0.1:${server.address().port}"/>`;
}

test('a step sees the GET of HTTP/1.1, from the same client, and the log has the real protocol', async () => {
  let seen;
  const { client, accessLog } = await chat((request) => {
    seen = request;
    return acceptWebSocket(request, echo, { protocols: ['v2'] });
  });
  const given = {
    ':authority': 'a.test',
    cookie: ['a=1', 'b=2'],
    'sec-websocket-protocol': 'v1, v2',
    'x-name': '\xe9',
  };
  const { socket, headers, closed } = await open(client, '/a%20b?c', given);
  expect(seen).toMatchObject({ method: 'GET', upgrade: 'websocket', host: 'a.test', path: '/a b', query: 'c' });
  expect(seen).toMatchObject({ ssl: true, remoteAddress: '127.0.0.1', remotePort: client.socket.localPort });
  expect([{ ...seen.cookies }, seen.headers['x-name']]).toEqual([{ a: '1', b: '2' }, '\xe9']);
  expect(Object.keys(headers).sort()).toEqual([':status', 'date', 'sec-websocket-protocol']);
  socket.close(1000);
  expect(await closed).toBe(1000);
  await eventually(() => expect(JSON.parse(accessLog[0])).toMatchObject({ status: 101, protocol: 'HTTP/2.0' }));
});

test('a large message comes back whole, while requests on the same connection are answered', async () => {
  const { client } = await chat((request) => acceptWebSocket(request, echo, { maxPayload: 2 ** 24 }));
  const { socket } = await open(client, '/');
  const message = randomBytes(5_000_000);
  socket.send(message);
  const [[back], page] = await Promise.all([once(socket, 'message'), ask(client, '/')]);
  expect([back.equals(message), page.status]).toEqual([true, 426]);
});

test('a side that does not read holds the other back', async () => {
  const sides = [];
  const { client } = await chat((request) => acceptWebSocket(request, (socket) => sides.push(socket)));
  const { socket } = await open(client, '/');
  sides.push(socket);
  for (const side of sides) side.pause();
  for (let count = 0; count < 200; count++) for (const side of sides) side.send(Buffer.alloc(100_000));
  for (let count = 0; count < 50; count++) await ask(client, '/');
  expect(sides.map(({ bufferedAmount }) => bufferedAmount > 10_000_000)).toEqual([true, true]);
});

test('the window changes only for an upload, and goes back when a WebSocket sends much, as Firefox needs', async () => {
  const { client } = await chat((request) => (request.upgrade ? echoing(request) : new Promise(() => {})));
  const { say } = await open(client, '/');
  const windows = [client.remoteSettings.initialWindowSize];
  client.on('remoteSettings', ({ initialWindowSize }) => windows.push(initialWindowSize));
  await say('x'.repeat(500_000));
  expect(windows).toHaveLength(1);
  client.request({ ':path': '/', ':method': 'POST' }).on('error', () => {});
  await eventually(() => expect(windows[1]).toBeGreaterThan(windows[0]));
  await say('short');
  expect(windows).toHaveLength(2);
  await say('x'.repeat(windows[0] / 2));
  await eventually(() => expect(windows[2]).toBe(windows[0]));
});

test('a refusal has its status, headers and page', async () => {
  const { client } = await chat(() => found({ status: 403, headers: { 'x-why': 'a' }, body: 'not you' }));
  expect(await refusal(client)).toMatchObject({ status: 403, headers: { 'x-why': 'a' }, body: 'not you' });
});

test('a page is not taken for an open WebSocket', async () => {
  const { client } = await chat(() => found({ body: 'page' }));
  expect(await refusal(client)).toMatchObject({ status: 502, body: '' });
});

test.each([
  [501, { ':protocol': 'other' }],
  [400, { 'sec-websocket-version': '7' }],
  [400, { ':authority': 'a.test', host: 'b.test' }],
  [400, { ':path': '/%zz' }],
  [431, { 'x-long': 'x'.repeat(17_000) }],
])('status %i is the answer to a bad request', async (status, headers) => {
  expect((await refusal((await chat()).client, '/', headers)).status).toBe(status);
});

test("a length does not make a body of the stream's data", async () => {
  const { say } = await open((await chat()).client, '/', { 'content-length': '1000' });
  expect(await say('hi')).toBe('hi');
});

test('a step may make the handshake itself, on the raw socket', async () => {
  const server = new WebSocketServer({ noServer: true, verifyClient: ({ req, secure }) => secure && req.url === '/' });
  const { client } = await chat(({ raw: { req } }) => {
    req.socket.setKeepAlive(true).setNoDelay(true);
    server.handleUpgrade(req, req.socket, Buffer.alloc(0), (socket) =>
      socket.on('message', () => socket.send(req.socket.getProtocol())),
    );
    return abandon();
  });
  expect(await (await open(client, '/')).say('hi')).toBe('TLSv1.3');
  expect(await refusal(client, '/other')).toMatchObject({ status: 401, body: 'Unauthorized' });
});

test('what is written just before the socket is destroyed still arrives', async () => {
  const { client } = await chat(({ raw: { req } }) => {
    for (const piece of ['HTTP/1.1 103 Early\r\n\r\nHTTP/1.1 4', '29 Slow\r\n\r', '\nlater']) req.socket.write(piece);
    req.socket.destroy();
    return abandon();
  });
  expect(await refusal(client)).toMatchObject({ status: 429, body: 'later' });
});

test('<revproxy> passes it to an upstream that speaks HTTP/1.1', async () => {
  const server = new WebSocketServer({ noServer: true });
  const host = await upstream(undefined, (req, socket, head) =>
    server.handleUpgrade(req, socket, head, (opened) =>
      opened
        .on('message', (data) => opened.send(`${data} ${req.headers['x-forwarded-proto']}`))
        .on('ping', () => opened.close(4000)),
    ),
  );
  const { say, socket, closed } = await open((await chat(undefined, { host })).client, '/');
  expect(await say('hi')).toBe('hi https');
  socket.ping();
  expect(await closed).toBe(4000);
});

test("a client that ends the stream with its close frame still gets the upstream's", async () => {
  const server = new WebSocketServer({ noServer: true });
  const host = await upstream(undefined, (req, socket, head) => server.handleUpgrade(req, socket, head, echo));
  const { stream, closed } = await open((await chat(undefined, { host })).client, '/');
  stream.end(Buffer.from([0x88, 0x82, 0, 0, 0, 0, 0x03, 0xe8]));
  expect(await closed).toBe(1000);
});

test("an upstream's chunked refusal and its false handshake are no WebSockets", async () => {
  const host = await upstream(undefined, (req, socket) => {
    const head =
      req.url === '/false'
        ? '101 OK\r\nconnection: upgrade\r\nupgrade: websocket'
        : '403 No\r\ntransfer-encoding: chunked';
    socket.on('error', () => {}).end(`HTTP/1.1 ${head}\r\n\r\n2\r\nno\r\n0\r\n\r\n`);
  });
  const { client } = await chat(undefined, { host });
  expect([await refusal(client), await refusal(client, '/false')]).toMatchObject([
    { status: 403, body: '' },
    { status: 502, body: '' },
  ]);
});

test("<app> gives it to an application's own WebSocket server", async () => {
  const app = `import http from 'node:http';
    import { WebSocketServer } from ${JSON.stringify(import.meta.resolve('ws'))};
    const server = http.createServer();
    new WebSocketServer({ server }).on('connection', (socket, req) => socket.on('message', () => socket.send(req.socket.remoteAddress)));
    export default server;`;
  const { client } = await chat(undefined, { host: '<app module="@ROOT@/app.mjs"/>', files: { 'app.mjs': app } });
  expect(await (await open(client, '/')).say('hi')).toBe('127.0.0.1');
});

test('a client certificate counts', async () => {
  const ca = await authority('ca');
  const { secure, client } = await chat(undefined, {
    files: { 'ca.crt': ca.cert },
    hosts: '<host><ssl><clientca>@ROOT@/ca.crt</clientca></ssl><clientcert name="ann"/><chat/></host>',
  });
  const named = (options) => session(secure, { servername: 'main.test', ...options });
  expect(await (await open(named(await certificate('ann', { ca })), '/')).say('hi')).toBe('hi');
  await expect(open(named(), '/')).rejects.toThrow(/403/);
  await expect(open(client, '/')).rejects.toThrow(/40\d|421/);
});

test.each(['maxconnected', 'maxconnectionsperaddress'])('each counts as a connection for <%s>', async (limit) => {
  const { client } = await chat(undefined, { server: `<${limit}>3</${limit}>` });
  const [first] = [await open(client, '/'), await open(client, '/')];
  await expect(open(client, '/')).rejects.toThrow('no response');
  first.socket.terminate();
  await eventually(() => open(client, '/'));
});

test('many WebSockets leave streams for requests', async () => {
  const { client } = await chat();
  const opened = [];
  while (opened.length < 255) opened.push(await open(client, '/'));
  expect((await ask(client, '/')).status).toBe(426);
  for (const { socket } of opened) socket.close();
  await eventually(() => expect(client.remoteSettings.maxConcurrentStreams).toBe(100));
});

test.each([
  ['resets the stream', ({ stream }) => stream.close(8)],
  ['ends the stream', ({ stream }) => stream.end()],
  ['drops the connection', (_, client) => client.destroy()],
])('the socket closes when the client %s', async (_, leave) => {
  const codes = [];
  const { client, logs } = await chat((request) =>
    acceptWebSocket(request, (socket) => socket.on('close', (code) => codes.push(code))),
  );
  leave(await open(client, '/'), client);
  await eventually(() => expect([codes, logs]).toEqual([[1006], []]));
});

test('a client that leaves before the answer aborts the request', async () => {
  const signals = [];
  const { client } = await chat(({ signal }) => signals.push(signal) && once(signal, 'abort').then(abandon));
  const stream = await connectStream(client, '/');
  await eventually(() => expect(signals).toHaveLength(1));
  stream.close(8);
  await eventually(() => expect(signals[0].aborted).toBe(true));
});

test('a quiet WebSocket keeps its connection, which times out after it', async () => {
  steppedClock();
  const server = '<timeout>1</timeout><keepalivetimeout>1</keepalivetimeout>';
  const { client, port, accessLog } = await chat(undefined, { server });
  const { say, socket } = await open(client, '/');
  for (let count = 0; count < 2; count++) await (await connect(port)).closed;
  expect(await say('hi')).toBe('hi');
  socket.close();
  await closed(client);
  expect(accessLog.map((line) => JSON.parse(line).status)).toEqual([101]);
});

const CHAT = `import { acceptWebSocket } from 'ozoned';
const onOpen = (socket) => socket.on('message', () => socket.send(String(process.pid)));
export default { name: 'chat', tags: { chat: { create: () => ({ handle: (request) => acceptWebSocket(request, onOpen) }) } } };`;

async function inWorker(settings, module = CHAT) {
  const secure = await freePort();
  const server = `<port protocol="HTTPS">127.0.0.1:${secure}</port>${ssl('main.test').replaceAll('@ROOT@/', '')}`;
  const xml = conf(`<extension module="chat.mjs"/>${server}${settings}`, '<site path="chat"><chat/></site>');
  const files = { 'chat.mjs': module, 'o.conf': xml, ...(await certificateFiles('main.test')) };
  return { server: await running({ files }), secure, join: () => open(session(secure), '/chat/') };
}

test('it outlasts a reload, and its worker ends with it', async () => {
  const { server, join } = await inWorker('');
  const old = await join();
  const pid = await old.say('');
  await server.command('reload');
  expect([await old.say(''), await (await join()).say('')]).toEqual([pid, await server.get('/pid')]);
  old.socket.close();
  await eventually(() => expect(isAlive(Number(pid))).toBe(false));
});

test('it is cut at <draintimeout>', async () => {
  const { server, join } = await inWorker('<draintimeout>1</draintimeout>');
  const { closed } = await join();
  await server.command('reload');
  expect(await closed).toBe(1006);
});

test('the worker outlives a reset that makes a step break off the other streams of that connection', async () => {
  const module = `import { PassThrough } from 'node:stream';
    import { acceptWebSocket, found } from 'ozoned';
    const open = new Set();
    function handle(request) {
      request.defer(() => open.forEach((end) => end()));
      if (request.upgrade) return acceptWebSocket(request, (socket) => open.add(() => socket.terminate()));
      const body = new PassThrough();
      body.write('a');
      open.add(() => body.destroy(new Error('another has left')));
      return found({ body });
    }
    export default { name: 'chat', tags: { chat: { create: () => ({ handle }) } } };`;
  const { server, secure } = await inWorker('', module);
  const [pid, client] = [await server.get('/pid'), session(secure)];
  const download = async (method) => {
    const stream = client.request({ ':path': '/chat/', ':method': method }).on('error', () => {});
    await once(stream, 'data');
    return stream;
  };
  for (const first of [0, 1, 2]) {
    const streams = [await download('GET'), await download('POST'), (await open(client, '/chat/')).stream];
    await yieldTurn();
    streams[first].close();
    await Promise.all(streams.map(closed));
  }
  expect(await server.get('/pid')).toBe(pid);
});
