import { once } from 'node:events';
import { acceptWebSocket, found, next } from 'ozoned';
import { describe, expect, onTestFinished, test } from 'vitest';
import WebSocket from 'ws';
import { conf, isAlive, running } from '../process/running.js';
import { connect, send } from '../support/client.js';
import { steppedClock } from '../support/clock.js';
import { eventually } from '../support/command.js';
import { webSocketOverHttp2 } from '../support/http2-websocket.js';
import { ask, secureSite, session } from './secure.js';

const HANDSHAKE = {
  connection: 'Upgrade',
  upgrade: 'websocket',
  'sec-websocket-version': '13',
  'sec-websocket-key': 'AAAAAAAAAAAAAAAAAAAAAA==',
};

const echo = (socket) => socket.on('message', (data) => socket.send(`echo ${data}`));

const boom = () => {
  throw new Error('boom');
};

/** A site in which `<chat/>` runs `handle`. `urls` are its two ports by scheme. */
async function chat(handle, { hooks, ...parts } = {}) {
  const made = await secureSite({
    loads: ['accesscontrol', 'authbasic', 'outputfilter'],
    extensions: [{ name: 'chat', hooks, tags: { chat: { create: () => ({ handle }) } } }],
    host: '<chat/><outputfilter header="x-after" dest="1"/>',
    ...parts,
  });
  return {
    ...made,
    urls: {
      ws: `ws://127.0.0.1:${made.port}`,
      wss: `wss://127.0.0.1:${made.secure}`,
      h2: `h2://127.0.0.1:${made.secure}`,
    },
  };
}

const accepting = (onOpen, options) => (request) => acceptWebSocket(request, onOpen, options);

/** Rejects with the status of a refusal. `closed` resolves to the close code. */
async function open(url, { protocols, ...options } = {}) {
  const [, port, path] = /^h2:.*:(\d+)(.*)/.exec(url) ?? [];
  const login = options.auth && { authorization: `Basic ${btoa(options.auth)}` };
  if (port) return webSocketOverHttp2(session(port), path || '/', login);
  const socket = new WebSocket(url, protocols, { rejectUnauthorized: false, ...options });
  onTestFinished(() => socket.terminate());
  const closed = new Promise((resolve) => socket.on('error', () => {}).on('close', resolve));
  const [[{ headers }]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'open')]);
  async function say(text) {
    socket.send(text);
    return String((await once(socket, 'message'))[0]);
  }
  return { socket, headers, closed, say };
}

describe.each(['ws', 'wss', 'h2'])('over %s', (scheme) => {
  test('a WebSocket echoes, with the headers and cookies of the chain', async () => {
    const handle = (request) => ({ ...acceptWebSocket(request, echo), cookies: [{ name: 'a', value: 'b' }] });
    const { headers, say } = await open((await chat(handle)).urls[scheme]);
    expect(headers).toMatchObject({ 'x-after': '1', 'set-cookie': ['a=b; Path=/'] });
    expect(await say('hi')).toBe('echo hi');
  });

  test('rules before the step, rules after it and hooks can each refuse it', async () => {
    let opened = 0;
    const { urls } = await chat(
      accepting(() => opened++),
      {
        host: `<authbasic realm="r"><plain login="a" password="b"/></authbasic><chat/>
          <if><path regexp="late"/><then><forbidden/></then></if>`,
        hooks: { onPreResponse: ({ path }) => (path === '/hook' ? found({ status: 410 }) : next()) },
      },
    );
    await expect(open(urls[scheme])).rejects.toThrow(/401/);
    await expect(open(`${urls[scheme]}/x/../%6cate`, { auth: 'a:b' })).rejects.toThrow(/403/);
    await expect(open(`${urls[scheme]}/hook`, { auth: 'a:b' })).rejects.toThrow(/410/);
    expect(opened).toBe(0);
    await open(urls[scheme], { auth: 'a:b' });
    expect(opened).toBe(1);
  });

  test.each([
    ['onOpen throws', boom],
    ['onOpen rejects later', (socket) => once(socket, 'message').then(boom)],
    ['a listener throws', (socket) => socket.on('message', boom)],
  ])('if %s, the log names the extension and the socket closes with 1011', async (_, onOpen) => {
    const { urls, logs } = await chat(accepting(onOpen));
    const { socket, closed } = await open(urls[scheme]);
    if (onOpen !== boom) socket.send('hi');
    expect(await closed).toBe(1011);
    expect(logs).toMatchObject([
      { level: 'error', msg: expect.stringMatching(/site\.conf:6:2: <chat> of chat failed/), err: { message: 'boom' } },
    ]);
  });
});

test('a rule on <ssl/> tells the two schemes apart', async () => {
  const { urls } = await chat(accepting(echo), { host: '<if><not><ssl/></not><then><forbidden/></then></if><chat/>' });
  await expect(open(urls.ws)).rejects.toThrow(/403/);
  expect(await (await open(urls.wss)).say('hi')).toBe('echo hi');
});

test('an onOpen that rejects after the client has left is logged too', async () => {
  const handle = (request) => acceptWebSocket(request, () => once(request.signal, 'abort').then(boom));
  const { urls, logs } = await chat(handle);
  (await open(urls.ws)).socket.close();
  await eventually(() => expect(logs).toMatchObject([{ level: 'error', extension: 'chat' }]));
});

test.each([
  ['throws', () => found({ status: 101, upgrade: boom })],
  ['rejects', () => found({ status: 101, upgrade: async () => boom() })],
])("a step's own upgrade function that %s is logged, and its connection closed", async (_, handle) => {
  const { port, logs } = await chat(handle);
  await expect(send(port, '/', { headers: HANDSHAKE })).rejects.toThrow(/hang up|ECONNRESET/);
  expect(logs).toMatchObject([{ extension: 'chat', err: { message: 'boom' } }]);
});

test('so is one that a hook has set in place', async () => {
  const onPreResponse = (_, response) => Object.assign(response, { upgrade: async () => boom() }) && next();
  const { port, logs } = await chat(accepting(echo), { host: '<chat/>', hooks: { onPreResponse } });
  await expect(send(port, '/', { headers: HANDSHAKE })).rejects.toThrow(/hang up|ECONNRESET/);
  expect(logs).toMatchObject([{ extension: 'chat', err: { message: 'boom' } }]);
});

test('any other request gets 426', async () => {
  const { port, secure, get } = await chat(accepting(echo));
  const responses = [
    await send(port, '/'),
    await send(port, '/', { method: 'POST', headers: HANDSHAKE }),
    await ask(session(secure), '/'),
    await get('/', { headers: HANDSHAKE }),
  ];
  expect(responses.map(({ status }) => status)).toEqual([426, 426, 426, 426]);
});

test.each([
  { 'sec-websocket-version': '7' },
  { 'sec-websocket-key': 'short' },
  { 'sec-websocket-protocol': 'a b' },
  { 'sec-websocket-protocol': 'a, a' },
  { 'sec-websocket-protocol': '' },
])('a handshake with %j gets 400, in the access log too', async (change) => {
  const { port, accessLog } = await chat(accepting(echo));
  expect((await send(port, '/', { headers: { ...HANDSHAKE, ...change } })).status).toBe(400);
  await eventually(() => expect(JSON.parse(accessLog[0]).status).toBe(400));
});

test("the server's best subprotocol among the client's is chosen", async () => {
  const { urls } = await chat(accepting(echo, { protocols: ['v3', 'v2', 'v1'] }));
  expect((await open(urls.ws, { protocols: ['v1', 'v2'] })).socket.protocol).toBe('v2');
});

test("a message past maxPayload closes the socket with 1009, and is no error of the server's", async () => {
  const { urls, logs } = await chat(accepting(echo, { maxPayload: 4 }));
  const { socket, say, closed } = await open(urls.ws);
  expect(await say('1234')).toBe('echo 1234');
  socket.send('12345');
  expect([await closed, logs]).toEqual([1009, []]);
});

test('a frame that comes with the handshake is not lost', async () => {
  const peer = await connect((await chat(accepting(echo))).port);
  const lines = Object.entries(HANDSHAKE).map(([name, value]) => `${name}: ${value}\r\n`);
  peer.socket.write(`GET / HTTP/1.1\r\nhost: a\r\n${lines.join('')}\r\n\x81\x82\0\0\0\0hi`, 'latin1');
  await eventually(() => expect(peer.received).toMatch(/^HTTP\/1\.1 101 .*echo hi$/s));
});

test('onPostResponse and the access log get 101 when the socket closes', async () => {
  const statuses = [];
  const hooks = { onPostResponse: (_, { status }) => statuses.push(status) };
  const { urls, accessLog } = await chat(accepting(echo), { hooks });
  const { socket, say } = await open(urls.ws);
  await say('hi');
  expect(statuses).toEqual([]);
  socket.close();
  await eventually(() => expect([statuses, JSON.parse(accessLog[0]).status]).toEqual([[101], 101]));
});

test('a quiet WebSocket outlasts the timeouts that end a quiet connection', async () => {
  steppedClock();
  const server = '<timeout>1</timeout><keepalivetimeout>1</keepalivetimeout>';
  const { urls, port } = await chat(accepting(echo), { server });
  const { say } = await open(urls.ws);
  await (await connect(port)).closed;
  expect(await say('hi')).toBe('echo hi');
});

describe('in a worker', () => {
  const CHAT = `import { acceptWebSocket } from 'ozoned';
const onOpen = (socket) => socket.on('message', (data) => socket.send(JSON.parse(data) + ' ' + process.pid));
export default { name: 'chat', tags: { chat: { create: () => ({ handle: (request) => acceptWebSocket(request, onOpen) }) } } };`;

  async function chatting(settings = '') {
    const xml = conf(`<extension module="chat.mjs"/>${settings}`, '<site path="chat"><chat/></site>');
    const server = await running({ files: { 'chat.mjs': CHAT, 'o.conf': xml } });
    return { server, pid: await server.get('/pid'), join: () => open(`ws://127.0.0.1:${server.port}/chat/`) };
  }

  test('a WebSocket outlasts a reload, and its worker ends with it', async () => {
    const { server, pid, join } = await chatting('<shutdowntimeout>0</shutdowntimeout>');
    const old = await join();
    await server.command('reload');
    const newPid = await server.get('/pid');
    expect(newPid).not.toBe(pid);
    expect([await old.say('1'), await (await join()).say('2')]).toEqual([`1 ${pid}`, `2 ${newPid}`]);
    old.socket.close();
    await eventually(() => expect(isAlive(Number(pid))).toBe(false));
  });

  test('it is cut at <draintimeout>', async () => {
    const { server, join } = await chatting('<draintimeout>1</draintimeout>');
    const { closed } = await join();
    await server.command('reload');
    expect(await closed).toBe(1006);
  });

  test('a message that makes a listener throw ends that socket alone', async () => {
    const { server, pid, join } = await chatting();
    const [faulty, other] = [await join(), await join()];
    faulty.socket.send('not JSON');
    expect(await faulty.closed).toBe(1011);
    await eventually(() => expect(server.output).toMatch(/<chat> of chat failed/));
    expect([await other.say('1'), await server.get('/pid')]).toEqual([`1 ${pid}`, pid]);
  });
});
