import { once } from 'node:events';
import http from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import express from 'express';
import fastify from 'fastify';
import Koa from 'koa';
import { describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { refusal } from '../chain/steps.js';
import { connect, listen as listenOnLoopback, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';

const CHUNKED = { 'transfer-encoding': 'chunked' };
const FAILED = { msg: expect.stringMatching(/site\.conf:6:\d+: <app> of appmod failed/) };

/** A site whose module exports a value of the test's, mounted at `/api/`. */
function parts(exported, { attributes = '', before = '', after = '', loads = [], ...rest } = {}) {
  globalThis.exportedApp = exported;
  return {
    loads: ['appmod', ...loads],
    files: { 'app.mjs': 'export default globalThis.exportedApp;' },
    host: `${before}<site path="api"><app module="@ROOT@/app.mjs" ${attributes}/></site>${after}`,
    ...rest,
  };
}
const mount = (exported, options) => site(parts(exported, options));
const mountListener = (listener, options) => mount(listener, { attributes: 'interface="node"', ...options });

/** Each answers a POST with its URL, the client's address, the scheme and the JSON body. */
const FRAMEWORKS = {
  Express: () =>
    express()
      .use(express.json())
      .post('/*rest', (req, res) => res.json([req.url, req.ip, req.protocol, req.body])),
  Fastify: () => fastify().post('/*', async (req) => [req.url, req.ip, req.protocol, req.body]),
  Koa: () =>
    Object.assign(new Koa(), { silent: true }).use(async (ctx) => {
      ctx.body = [ctx.url, ctx.ip, ctx.protocol, JSON.parse(Buffer.concat(await ctx.req.toArray()))];
    }),
  'an http.Server': () => http.createServer(FRAMEWORKS.Express()),
};

describe.each(Object.entries(FRAMEWORKS))('%s', (_, create) => {
  const post = (headers, body = '{"a":1}') => ({
    method: 'POST',
    headers: { 'content-type': 'application/json', ...headers },
    body,
  });

  test('gets the path as it was spelled, the body, the address and the scheme', async () => {
    const before = '<allow-forward-for/><allow-forward-proto/>';
    const port = await (await mount(create(), { loads: ['accesscontrol'], before })).listen();
    const seen = async (headers) => JSON.parse((await send(port, '/api/C%2B%2B//x?q=%2b', post(headers))).body);
    expect(await seen({})).toEqual(['/C%2B%2B//x?q=%2b', '127.0.0.1', 'http', { a: 1 }]);
    const forwarded = { 'x-forwarded-for': '192.0.2.7', 'x-forwarded-proto': 'https', ...CHUNKED };
    expect(await seen(forwarded)).toEqual(['/C%2B%2B//x?q=%2b', '192.0.2.7', 'https', { a: 1 }]);
  });

  test('cannot answer for a body past the limit', async () => {
    const { listen, logs } = await mount(create(), { server: '<maxrequestbodysize>10</maxrequestbodysize>' });
    const { status } = await send(await listen(), '/api/x', post(CHUNKED, '{"a":"0123456789"}'));
    expect([status, logs]).toMatchObject([413, [{ msg: expect.stringContaining('<maxrequestbodysize>') }]]);
  });
});

describe('the module', () => {
  test.each([
    ['an object', {}, '', /is no Fetch handler or Node application.*Express, Fastify, Koa/s],
    ['a server without a listener', http.createServer(), '', /is no Fetch handler or Node application/],
    ['a router', express.Router(), '', /is a router.*express\(\)\.use\(router\)/s],
    ['Koa as a Fetch handler', new Koa(), 'interface="fetch"', /is no Fetch handler/],
    ['a Fetch object as a listener', { fetch() {} }, 'interface="node"', /is no Node application.*\(req, res\)/s],
  ])('cannot export %s', async (_, exported, attributes, message) => {
    expect(await refusal(parts(exported, { attributes }))).toMatch(message);
  });

  test('gets a warning if its server listens by itself', async () => {
    const own = http.createServer(express());
    await listenOnLoopback(own);
    expect(JSON.stringify((await mount(own)).logs)).toMatch(/app\.mjs listens on a port of its own/);
  });

  test('of Fastify is ready at load, and closed once when the server stops', async () => {
    const seen = [];
    const app = fastify()
      .addHook('onReady', async () => void seen.push('ready'))
      .addHook('onClose', async () => void seen.push('closed'));
    const { server, listen } = await mount(app, { after: '<app module="@ROOT@/app.mjs"/>' });
    expect(seen).toEqual(['ready']);
    await listen();
    await server.close();
    expect(seen).toEqual(['ready', 'closed']);
  });

  test('of Fastify is refused if it cannot get ready', async () => {
    const app = fastify().addHook('onReady', () => Promise.reject(new Error('no database')));
    expect(await refusal(parts(app))).toMatch(/site\.conf:6:\d+: .*app\.mjs cannot start: no database/);
  });
});

describe('a listener', () => {
  test('gets and sends headers byte for byte, repeated ones too', async () => {
    const { listen } = await mountListener((req, res) => {
      res.writeHead(404, { 'x-a': req.headers['x-a'], 'set-cookie': ['a=1', 'b=2'] }).end(Buffer.from(req.method));
    });
    expect(await send(await listen(), '/api/', { method: 'DELETE', headers: { 'x-a': 'é' } })).toMatchObject({
      status: 404,
      headers: { 'x-a': 'é', 'set-cookie': ['a=1', 'b=2'] },
      body: 'DELETE',
    });
  });

  test("has the server's own request, and answers HEAD", async () => {
    const { get } = await mountListener((req, res) => {
      res.writeHead(200, { 'content-length': 2, 'x-site': req.ozoned.sitePath }).end('hi');
    });
    const headers = { 'content-length': '2', 'x-site': '/api/' };
    expect(await get('/api/', { method: 'HEAD' })).toMatchObject({ status: 200, headers, body: '' });
  });

  test('is compressed, filtered and cached', async () => {
    let calls = 0;
    const text = 'word '.repeat(1000);
    const listener = (_, res) => {
      calls += 1;
      res.writeHead(200, { 'content-type': 'text/plain', 'cache-control': 'max-age=600' }).end(text);
    };
    const { get } = await mountListener(listener, {
      loads: ['cachemod', 'deflatemod', 'outputfilter'],
      before: '<cache>',
      after: '</cache><deflate compress="allbut"/><outputfilter header="x-after" dest="1"/>',
    });
    for (const _ of [1, 2]) {
      const { headers, bytes } = await get('/api/', { headers: { 'accept-encoding': 'gzip' } });
      expect([headers['x-after'], String(gunzipSync(bytes)), calls]).toEqual(['1', text, 1]);
    }
  });

  test('sends early hints and trailers', async () => {
    const { listen } = await mountListener((_, res) => {
      res.writeEarlyHints({ link: '</a.css>; rel=preload' });
      res.writeHead(200, { trailer: 'x-sum' }).addTrailers({ 'x-sum': '7' });
      res.end('hi');
    });
    const peer = await connect(await listen());
    peer.socket.write('GET /api/ HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n');
    expect(await peer.closed).toMatch(/^HTTP\/1.1 103 .*link: <\/a.css>.* 200 .*hi\r\n0\r\nx-sum: 7\r\n\r\n$/s);
  });

  test('streams while the request is still coming', async () => {
    const peer = await connect(await (await mountListener((req, res) => req.pipe(res))).listen());
    peer.socket.write('POST /api/ HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n3\r\none\r\n');
    await eventually(() => expect(peer.received).toMatch(/one\r\n$/));
    peer.socket.write('3\r\ntwo\r\n0\r\n\r\n');
    await eventually(() => expect(peer.received).toMatch(/two\r\n0\r\n\r\n$/));
  });

  test('is not asked for the body unless it reads', async () => {
    const peer = await connect(await (await mountListener((_, res) => res.writeHead(403).end())).listen());
    peer.socket.write('PUT /api/ HTTP/1.1\r\nhost: a\r\ncontent-length: 5\r\nexpect: 100-continue\r\n\r\n');
    await eventually(() => expect(peer.received).toMatch(/^HTTP\/1\.1 403/));
  });

  test('that does not read holds the upload back', async () => {
    let made = 0;
    const body = new Readable({ read: () => body.push(made++ < 1000 ? Buffer.alloc(16_384) : null) });
    const { get } = await mountListener(
      async (req, res) => {
        await once(req, 'readable');
        for (let turn = 0; turn < 200; turn++) await nextTurn();
        res.end(JSON.stringify([made < 100, Buffer.concat(await req.toArray()).length]));
      },
      { server: '<maxrequestbodysize>100MB</maxrequestbodysize>' },
    );
    expect((await get('/api/', { method: 'PUT', body })).body).toBe('[true,16384000]');
  });

  test('is held back by a response that is not read', async () => {
    let made = 0;
    let madeUnread;
    const source = new Readable({ read: () => source.push(made++ < 1000 ? Buffer.alloc(16_384) : null) });
    const onPreResponse = async () => {
      for (let turn = 0; turn < 200; turn++) await nextTurn();
      madeUnread = made;
      return { kind: 'next' };
    };
    const extensions = [{ name: 'test', hooks: { onPreResponse } }];
    const { get } = await mountListener((_, res) => pipeline(source, res), { extensions });
    expect((await get('/api/')).bytes.length).toBe(16_384_000);
    expect(madeUnread).toBeLessThan(100);
  });

  test.each([
    ['before its response', () => {}],
    ['during its response', (res) => res.write('x')],
  ])('sees a client leave %s', async (_, begin) => {
    const seen = [];
    const { listen, logs } = await mountListener((_, res) => {
      begin(res);
      seen.push('called');
      res.on('close', () => seen.push(res.writableFinished));
    });
    const { socket } = await connect(await listen());
    socket.write('GET /api/ HTTP/1.1\r\nhost: a\r\n\r\n');
    await eventually(() => expect(seen).toEqual(['called']));
    socket.resetAndDestroy();
    await eventually(() => expect(seen).toEqual(['called', false]));
    expect(logs).toEqual([]);
  });

  test('may end its response after the last byte has been sent', async () => {
    let response;
    const { get } = await mountListener((_, res) => {
      response = res;
      res.writeHead(200, { 'content-length': 2 }).write('hi');
    });
    expect((await get('/api/')).body).toBe('hi');
    await once(response.end(), 'finish');
  });

  test('can time its response out', async () => {
    const { get } = await mountListener((_, res) => res.setTimeout(1, () => res.writeHead(503).end()));
    expect((await get('/api/')).status).toBe(503);
  });

  const explode = () => {
    throw new Error('hunter2');
  };

  test.each([
    ['throws', explode],
    ['rejects', async () => explode()],
    ['throws at the end of the body', (req) => req.resume().on('end', explode)],
    ['destroys its socket', (req) => req.socket.destroy()],
    ['writes no HTTP', (req) => req.socket.end('hunter2\r\n\r\n')],
  ])('that %s gives a 500 and a log line', async (_, listener) => {
    for (const mounted of [() => mountListener(listener), () => mount(http.createServer(listener))]) {
      const { get, logs } = await mounted();
      const { status, body } = await get('/api/', { method: 'POST', body: 'x' });
      expect([status, body.includes('hunter2')]).toEqual([500, false]);
      expect(logs).toMatchObject([FAILED]);
    }
  });

  test('that fails halfway has its response broken off', async () => {
    const { listen, logs } = await mountListener(async (req, res) => {
      res.write('half');
      await once(req, 'data');
      explode();
    });
    const peer = await connect(await listen());
    peer.socket.write('POST /api/ HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\n\r\n');
    await eventually(() => expect(peer.received).toMatch(/half/));
    peer.socket.write('x');
    expect(await peer.closed).toMatch(/half\r\n$/);
    expect(logs).toMatchObject([{ ...FAILED, err: { message: 'hunter2' } }]);
  });

  test('that fails after its response keeps it, and is logged', async () => {
    const { get, logs } = await mountListener((_, res) => explode(res.end('hi')));
    expect((await get('/api/')).body).toBe('hi');
    expect(logs).toMatchObject([{ msg: expect.stringMatching(/app\.mjs failed after its response/) }]);
  });
});

describe('a WebSocket', () => {
  function chat(onConnection, options) {
    const server = http.createServer((_, res) => res.end('page'));
    new WebSocketServer({ server, ...options }).on('connection', onConnection);
    return server;
  }
  function open(port, path = '/api/chat') {
    const socket = new WebSocket(`ws://127.0.0.1:${port}${path}`).on('error', () => {});
    onTestFinished(() => socket.terminate());
    return socket;
  }

  test("reaches an exported server's listener, through the filters", async () => {
    let closed;
    const server = chat((socket, req) => {
      closed = once(socket, 'close');
      socket.on('message', (data) => socket.send(data)).send(`${req.url} ${req.socket.remoteAddress}`);
    });
    const { listen } = await mount(server, {
      loads: ['outputfilter'],
      after: '<outputfilter header="x-after" dest="1"/>',
    });
    const socket = open(await listen());
    const [[{ headers }], [greeting]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'message')]);
    expect([headers['x-after'], String(greeting)]).toEqual(['1', '/chat 127.0.0.1']);
    const large = Buffer.alloc(1e6, 'abc');
    socket.send(large);
    expect((await once(socket, 'message'))[0].equals(large)).toBe(true);
    socket.close(4001);
    expect([(await once(socket, 'close'))[0], (await closed)[0]]).toEqual([4001, 4001]);
  });

  test('closes for the application when the client vanishes', async () => {
    let closed;
    const socket = open(await (await mount(chat((one) => (closed = once(one, 'close'))))).listen());
    await once(socket, 'open');
    socket.terminate();
    expect((await closed)[0]).toBe(1006);
  });

  test.each([
    ['refuses it', () => chat(() => {}, { verifyClient: () => false }), 401],
    ['closes the socket', () => http.createServer().on('upgrade', (_, socket) => socket.destroy()), 400],
    ['takes no upgrades', () => express(), 404],
  ])('gets a response if the application %s', async (_, create, status) => {
    const { listen, logs } = await mount(create());
    const [, response] = await once(open(await listen()), 'unexpected-response');
    expect([response.statusCode, logs]).toEqual([status, []]);
  });

  test('is closed if a listener throws', async () => {
    const { listen, logs } = await mount(chat((socket) => socket.on('message', (data) => JSON.parse(data))));
    const socket = open(await listen());
    await once(socket, 'open');
    socket.send('{');
    await once(socket, 'close');
    expect(logs).toMatchObject([{ err: { type: 'SyntaxError' } }]);
  });
});
