import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { createGunzip } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { refusal } from '../chain/steps.js';
import { ask, closed, secureSite, session } from '../http/secure.js';
import { certificate } from '../support/certificates.js';
import { connect, freePort, listen, send } from '../support/client.js';
import { steppedClock } from '../support/clock.js';
import { site } from '../support/site.js';
import { atRest, byteCount, CLIENTS, explain, FLOOD_BYTES, flood, inUserFile } from './gateways.js';

const loads = ['revproxy', 'deflatemod', 'accesscontrol'];
const DEFLATE = '<deflate compress="allbut"/>';
const IMPATIENT = '<servertimeout>0.2</servertimeout>';
const OK = 'HTTP/1.1 200 OK\r\n';

const rule = (origin, attributes = '') => `<revproxy suburl="(.*)" dest="${origin}/\\1" ${attributes}/>`;

async function echo(req, res) {
  const { method, url, headers } = req;
  const body = await req.toArray().then(Buffer.concat, () => 'cut');
  res.end(JSON.stringify({ method, url, headers, body: String(body), port: req.socket.remotePort }));
}

/** A site before an upstream. `arrival()` gives the next `[req, res]`, for a test that answers by itself. */
async function proxy(handler, { attributes, before = '', after = '', ...parts } = {}) {
  const upstream = handler instanceof net.Server ? handler : http.createServer(handler);
  const authority = `127.0.0.1:${await listen(upstream)}`;
  const made = await secureSite({ loads, host: before + rule(`http://${authority}`, attributes) + after, ...parts });
  const seen = async (target, options) => JSON.parse((await send(made.port, target, options)).body);
  return { ...made, upstream, authority, seen, arrival: () => once(upstream, 'request') };
}

const open = (port, options) =>
  http.request({ host: '127.0.0.1', port, agent: false, ...options }).on('error', () => {});

describe('a request', () => {
  test.each([
    ['suburl="(.*)" dest="@/app/\\1"', '/s/a%20b/%C3%A9?x=%26&y=a+b', '/app/a%20b/%C3%A9?x=%26&y=a+b'],
    ['suburl="(.*)" dest="@/app/\\1"', '/s/a%2Fb%3Fc%25d%23', '/app/a%2Fb%3Fc%25d%23'],
    ['suburl="(.*)" dest="@/app/\\1"', '/s//x/%2e%2e/./y', '/app/y'],
    ['suburl="a(.*)" dest="@/app/\\1"', '/s/a../secret', undefined],
    ['suburl="a(/.*)" dest="@\\1"', '/s/a/b', '/b'],
    ['suburl="a" dest="@"', '/s/a', '/'],
    ['suburl="a" dest="@"', '/s/ab', undefined],
    ['fullurl="http://a.test/(.*)" dest="@/\\1"', 'http://a.test/s/b?c', '/s/b?c'],
    ['regexp="b(.*)" dest="@/\\1"', '/s/bc', '/c'],
    ['regexp="http://a.test/s/(.*)" dest="@/\\1"', 'http://a.test/s/bc', '/bc'],
  ])('under <revproxy %s/> goes from %s to %s', async (attributes, url, target) => {
    const origin = `http://127.0.0.1:${await listen(http.createServer((req, res) => res.end(req.url)))}`;
    const { get } = await site({ loads, host: `<site path="s"><revproxy ${attributes.replace('@', origin)}/></site>` });
    expect(await get(url)).toMatchObject(target ? { status: 200, body: target } : { status: 404 });
  });

  test("loses its hop-by-hop headers and the client's own claims about itself", async () => {
    const { seen, authority } = await proxy(echo);
    const dropped =
      'x-hop keep-alive te proxy-authorization proxy-connection forwarded x-forwarded-for x_forwarded_for';
    const claims = `${dropped} x-forwarded-proto x-forwarded-host x-real-ip`.split(' ').map((name) => [name, 'mine']);
    const kept = { authorization: 'Bearer a', cookie: 'a=1', 'x-text': 'caf\xe9' };
    const headers = { ...Object.fromEntries(claims), ...kept, host: 'a.test:81', connection: 'close, X-Hop' };
    expect((await seen('/', { headers })).headers).toEqual({
      ...kept,
      host: authority,
      connection: 'keep-alive',
      'x-forwarded-for': '127.0.0.1',
      'x-forwarded-proto': 'http',
      'x-forwarded-host': 'a.test:81',
      via: '1.1 ozoned',
    });
  });

  test('carries what <allow-forward-*> has accepted, and its own host under keephost', async () => {
    const before = '<allow-forward-for/><allow-forward-proto/>';
    const { seen } = await proxy(echo, { before, attributes: 'keephost="keephost"' });
    const headers = { host: 'a.test', 'x-forwarded-for': '192.0.2.7', 'x-forwarded-proto': 'https' };
    expect((await seen('/', { headers })).headers).toMatchObject(headers);
  });

  test.each([
    ['POST', 'a length', {}],
    ['POST', 'chunks', { 'transfer-encoding': 'chunked' }],
    ['DELETE', 'chunks', { 'transfer-encoding': 'chunked' }],
    ['PUT', 'Expect', { expect: '100-continue' }],
    ['POST', 'an offer of h2c', { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': '' }],
  ])('by %s with %s arrives as an ordinary one, with its body', async (method, _, headers) => {
    const arrived = await (await proxy(echo)).seen('/', { method, headers, body: 'hello' });
    expect(arrived).toMatchObject({ method, body: 'hello' });
    expect(Object.keys(arrived.headers).join()).not.toMatch(/upgrade|http2/);
  });

  test('by HTTP/2 arrives with its body and its cookies in one line', async () => {
    const { secure } = await proxy(echo);
    const { body } = await ask(session(secure), '/a', { ':method': 'POST', cookie: ['a=1', 'b=2'] }, 'hello');
    const headers = { cookie: 'a=1; b=2', 'x-forwarded-proto': 'https' };
    expect(JSON.parse(body)).toMatchObject({ url: '/a', body: 'hello', headers });
  });

  test('whose chunks pass the size limit gets 413, and never looks complete upstream', async () => {
    const { port, arrival } = await proxy(undefined, { server: '<maxrequestbodysize>10</maxrequestbodysize>' });
    const request = open(port, { method: 'POST' });
    request.write('12345');
    const [req] = await arrival();
    const gone = closed(req.resume());
    request.end('678901');
    expect((await once(request, 'response'))[0].statusCode).toBe(413);
    await gone;
    expect(req.complete).toBe(false);
  });
});

describe('a response', () => {
  test('keeps its status and headers, but for the hop-by-hop ones', async () => {
    const kept = { location: '/b', 'set-cookie': ['a=1', 'b=2'], 'x-text': 'caf\xe9' };
    const hops = { connection: 'x-hop', 'x-hop': '1', 'proxy-authenticate': 'Basic' };
    const { port, secure } = await proxy((_, res) => res.writeHead(303, { ...kept, ...hops }).end(Buffer.from('see')));
    for (const response of [await send(port, '/'), await ask(session(secure), '/')]) {
      expect(response).toMatchObject({ status: 303, headers: kept, body: 'see' });
      expect(Object.keys(response.headers).join()).not.toMatch(/x-hop|proxy-/);
    }
  });

  test.each([
    ['HEAD', `${OK}content-length: 5\r\n\r\n`, { status: 200, headers: { 'content-length': '5' } }],
    ['GET', 'HTTP/1.1 304 Not Modified\r\ncontent-length: 5\r\n\r\n', { status: 304 }],
    ['GET', 'HTTP/1.1 204 No Content\r\n\r\n', { status: 204 }],
    ['GET', 'HTTP/1.1 404 Not Found\r\ncontent-length: 4\r\n\r\nmine', { status: 404, body: 'mine' }],
    ['GET', 'HTTP/1.0 200 OK\r\n\r\nto the end', { status: 200, body: 'to the end' }],
    ['GET', `HTTP/1.1 103 Early Hints\r\n\r\n${OK}content-length: 1\r\n\r\na`, { status: 200, body: 'a' }],
    ['GET', `HTTP/1.1 100 Continue\r\n\r\n${OK}content-length: 0\r\n\r\n`, { status: 200 }],
    ['GET', `${OK}content-length: 1\r\ncontent-length: 2\r\n\r\nab`, { status: 502 }],
    ['GET', '', { status: 502 }],
    ['GET', 'not HTTP\r\n\r\n', { status: 502 }],
    ['GET', 'HTTP/1.1 999 Odd\r\ncontent-length: 0\r\n\r\n', { status: 502 }],
    ['GET', 'HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n', { status: 502 }],
  ])('to a %s that reads %j gives %j', async (method, text, expected) => {
    const { port } = await proxy((req) => req.socket.end(text));
    expect(await send(port, '/', { method })).toMatchObject(expected);
  });

  test('flows event by event, through <deflate> too', async () => {
    const { port, arrival } = await proxy(undefined, { after: DEFLATE });
    const request = open(port, { headers: { 'accept-encoding': 'gzip' } }).end();
    const [, res] = await arrival();
    res.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
    const events = (await once(request, 'response'))[0].pipe(createGunzip());
    for (const event of ['data: 1\n\n', 'data: 2\n\n']) {
      res.write(event);
      expect(String(await once(events, 'data'))).toBe(event);
    }
    res.end();
    await once(events.resume(), 'end');
  });

  const body = 'x'.repeat(64 * 1024);
  test.each([
    ['a length', `content-length: ${body.length}\r\n`, body],
    ['chunks', 'transfer-encoding: chunked\r\n', `10000\r\n${body}\r\n0\r\n\r\n`],
    ['no framing', '', body],
  ])('with %s stays whole if the upstream closes before the last bytes are read', async (_, framing, rest) => {
    let upstreamSocket;
    const filter = async () => {
      upstreamSocket.end(rest).destroySoon();
      await closed(upstreamSocket);
      // Each turn of the event loop lets the proxy read once more, up to the end of the connection.
      for (let turn = 0; turn < 10; turn++) await new Promise(setImmediate);
      return { kind: 'next' };
    };
    const { get } = await proxy(
      (req) => {
        upstreamSocket = req.socket;
        upstreamSocket.write(`${OK}${framing}\r\n`);
      },
      { extensions: [{ name: 'late', tags: { late: { create: () => ({ filter }) } } }], after: '<late/>' },
    );
    expect((await get('/')).bytes).toHaveLength(body.length);
  });
});

describe('an upstream', () => {
  test('that is down gives 502, and only the log says where it is', async () => {
    const address = `127.0.0.1:${await freePort()}`;
    const { get, logs } = await site({ loads, host: rule(`http://${address}`) });
    for (const options of [{}, { method: 'POST', body: 'a' }]) {
      expect(await get('/', options)).toMatchObject({ status: 502, body: expect.not.stringContaining(address) });
    }
    expect(JSON.stringify(logs)).toContain(address);
  });

  test('whose captured port is no port gives 502', async () => {
    const { get } = await site({ loads, host: '<revproxy suburl="(.*)" dest="http://127.0.0.1:\\1/"/>' });
    expect((await get('/99999')).status).toBe(502);
  });

  test('that refuses an upload before reading it is heard', async () => {
    const { port } = await proxy((_, res) => res.writeHead(403).end('no'));
    const request = open(port, { method: 'PUT', headers: { 'content-length': 9 } });
    request.write('half');
    const [response] = await once(request, 'response');
    expect([response.statusCode, String(await response.toArray())]).toEqual([403, 'no']);
    request.destroy();
  });

  test('that stays silent in a body without framing leaves a broken response', async () => {
    const made = await proxy((req) => req.socket.write(`${OK}\r\nhalf`), { server: IMPATIENT });
    expect(await (await CLIENTS[1.1](made, '/')).whole).toBe(false);
  });

  test('that stays silent gives 504 or, in mid-body, a broken response, and is hung up on', async () => {
    const gone = [];
    const silent = (req, res) => gone.push(closed(res)) && req.url === '/body' && res.write('a');
    const made = await proxy(silent, { server: IMPATIENT });
    const [{ status }, { whole }] = await Promise.all([send(made.port, '/'), CLIENTS[1.1](made, '/body')]);
    expect([status, await whole, gone.length]).toEqual([504, false, 2]);
    await Promise.all(gone);
  });

  const CHUNKED = `${OK}transfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n`;
  const ENDINGS = [
    ['closes short of its length', false, `${OK}content-length: 8\r\n\r\nhalf`, (socket) => socket.end()],
    ['closes between chunks', false, CHUNKED, (socket) => socket.end()],
    ['resets a body without framing', false, `${OK}\r\nhalf`, (socket) => socket.resetAndDestroy()],
    [
      'resets short of its length',
      false,
      `${OK}connection: close\r\ncontent-length: 8\r\n\r\nhalf`,
      (socket) => socket.resetAndDestroy(),
    ],
    ['closes a body without framing', true, `${OK}\r\nhalf`, (socket) => socket.end()],
    ['sends its last chunk', true, CHUNKED, (socket) => socket.end('0\r\n\r\n')],
  ];
  describe.each(ENDINGS)('that %s leaves a response whose completeness is %s', (_, complete, start, finish) => {
    test.each(Object.keys(CLIENTS))('for an HTTP/%s client, compressed or not', async (version) => {
      const made = await proxy((req) => req.socket.write(start), { after: DEFLATE });
      for (const encoding of ['identity', 'gzip']) {
        const asking = CLIENTS[version](made, '/', { 'accept-encoding': encoding });
        const [[req], { whole }] = await Promise.all([made.arrival(), asking]);
        finish(req.socket);
        expect(await whole, encoding).toBe(complete);
      }
    });
  });
});

describe('connections', () => {
  test.each([
    ['', 1],
    ['keephost="true"', 1],
    ['nopipeline="nopipeline"', 3],
  ])('under <revproxy %s/>, three requests take %d', async (attributes, count) => {
    const { seen } = await proxy(echo, { attributes });
    const ports = new Set();
    for (const host of ['a.test', 'b.test', 'a.test']) ports.add((await seen('/', { headers: { host } })).port);
    expect(ports.size).toBe(count);
  });

  const close = (socket) => socket.end();
  test.each([
    ['a GET on a stale connection', 2, true, close, {}],
    ['a GET on a stale connection that is reset', 2, true, (socket) => socket.resetAndDestroy(), {}],
    ['a DELETE on a stale connection', 2, true, close, { method: 'DELETE' }],
    ['a POST without a body', 1, true, close, { method: 'POST' }],
    ['a PUT with a short body', 2, true, close, { method: 'PUT', body: 'a' }],
    ['a POST with a body', 1, true, close, { method: 'POST', body: 'a' }],
    ['a GET on a new connection', 1, false, close, {}],
    ['a GET that a new connection began to answer', 1, false, (socket) => socket.end(OK), {}],
    ['a GET that a kept connection began to answer', 1, true, (socket) => socket.end(OK), {}],
  ])('%s is sent %d times', async (_, times, reused, drop, options) => {
    let arrivals = 0;
    const { port } = await proxy((req, res) => (req.url === '/a' && ++arrivals === 1 ? drop(req.socket) : res.end()));
    if (reused) await send(port, '/warm', options);
    expect([(await send(port, '/a', options)).status, arrivals]).toEqual([times === 2 ? 200 : 502, times]);
  });

  test('that are idle end when the server is closed', async () => {
    const { get, server, upstream, arrival } = await proxy(echo);
    upstream.keepAliveTimeout = 600_000;
    const [[req]] = await Promise.all([arrival(), get('/')]);
    await Promise.all([closed(req.socket), server.close()]);
  });

  test('a request is repeated only once', async () => {
    let arrivals = 0;
    const { port } = await proxy((req, res) => (req.url === '/a' && ++arrivals ? req.socket.end() : res.end()));
    await send(port, '/warm');
    expect([(await send(port, '/a')).status, arrivals]).toEqual([502, 2]);
  });
});

describe('HTTPS', () => {
  async function secureUpstream(host, trusted, handler = echo) {
    const own = await certificate('a.test');
    const port = await listen(https.createServer(own, handler));
    return site({
      loads,
      host: rule(`https://${host}:${port}`, `keephost="true" ${trusted ? `ca="@ROOT@/${trusted}"` : ''}`),
      files: { own: own.cert, other: (await certificate('a.test')).cert },
    });
  }

  test.each([
    ['its authority is in "ca", whatever the Host', '127.0.0.1', 'own', 'b.test', 200, /^\[\]$/],
    ['nobody vouches for it', '127.0.0.1', undefined, 'a.test', 502, /self.signed/],
    ['"ca" holds another authority', '127.0.0.1', 'other', 'a.test', 502, /self.signed|signature/],
    ['it names the kept Host but not "dest"', 'localhost', 'own', 'a.test', 502, /altnames/],
  ])('a certificate is checked: %s', async (_, dest, trusted, host, status, logged) => {
    const { get, logs } = await secureUpstream(dest, trusted);
    expect((await get('/', { headers: { host } })).status).toBe(status);
    expect(JSON.stringify(logs)).toMatch(logged);
  });

  test('a new connection that is dropped after its handshake does not count as stale', async () => {
    let arrivals = 0;
    const { get } = await secureUpstream('127.0.0.1', 'own', (req) => ++arrivals && req.socket.end());
    expect([(await get('/')).status, arrivals]).toEqual([502, 1]);
  });
});

describe('back-pressure', () => {
  test('holds an upstream until the client reads', async () => {
    const { port, arrival } = await proxy();
    const request = open(port).end();
    const written = flood((await arrival())[1]);
    const [response] = await once(request, 'response');
    expect(await atRest(written)).toBeLessThan(FLOOD_BYTES / 2);
    expect(await byteCount(response)).toBe(FLOOD_BYTES);
  });

  test('holds a client until the upstream reads', async () => {
    const { port, arrival } = await proxy(undefined, { server: '<maxrequestbodysize>infinity</maxrequestbodysize>' });
    const written = flood(open(port, { method: 'PUT' }));
    const [req, res] = await arrival();
    expect(await atRest(written)).toBeLessThan(FLOOD_BYTES / 2);
    expect(await byteCount(req)).toBe(FLOOD_BYTES);
    res.end();
  });
});

describe('the upstream connection is freed', () => {
  const server = '<servertimeout>600</servertimeout>';

  test.each([
    ['for an answer', 'GET / HTTP/1.1\r\nhost: a\r\n\r\n'],
    ['for a WebSocket', 'GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n'],
    ['to send the rest of its body', 'PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf'],
  ])('when a client leaves that was waiting %s, and nothing is logged', async (_, text) => {
    const { port, arrival, logs } = await proxy(undefined, { server });
    const { socket } = await connect(port);
    socket.write(text);
    const [, res] = await arrival();
    socket.destroy();
    await closed(res);
    expect(logs).toEqual([]);
  });

  test.each(Object.keys(CLIENTS))('when an HTTP/%s client leaves in mid-body', async (version) => {
    const made = await proxy((_, res) => res.write('a'), { server, after: DEFLATE });
    const asking = CLIENTS[version](made, '/', { 'accept-encoding': 'gzip' });
    const [[, res], { leave }] = await Promise.all([made.arrival(), asking]);
    leave();
    await closed(res);
    expect(made.logs).toEqual([]);
  });

  test('when a later rule drops the response', async () => {
    let gone;
    const endless = (_, res) => {
      gone = closed(res);
      res.write('a');
    };
    const { get } = await proxy(endless, { server, after: '<iffound><forbidden/></iffound>' });
    expect((await get('/')).status).toBe(403);
    await gone;
  });
});

describe('a WebSocket', () => {
  async function sockets(parts, options) {
    const made = await proxy(echo, parts);
    const accepted = [];
    new WebSocketServer({ server: made.upstream, ...options }).on('connection', (far, req) => {
      accepted.push({ far, req, gone: closed(far) });
      far.on('message', (data) => far.send(data)).send('welcome');
    });
    const dial = (scheme = 'ws') => {
      const url = `${scheme}://127.0.0.1:${scheme === 'ws' ? made.port : made.secure}/chat?a=1`;
      const near = new WebSocket(url, 'talk', { rejectUnauthorized: false }).on('error', () => {});
      onTestFinished(() => near.terminate());
      return near;
    };
    return { ...made, accepted, dial };
  }

  test.each([
    ['ws', 'http'],
    ['wss', 'https'],
  ])('over %s passes its handshake, messages and goodbye, with <deflate> after it', async (scheme, proto) => {
    const { dial, accepted } = await sockets({ after: DEFLATE });
    const near = dial(scheme);
    expect([String((await once(near, 'message'))[0]), near.protocol]).toEqual(['welcome', 'talk']);
    expect(accepted[0].req).toMatchObject({ url: '/chat?a=1', headers: { 'x-forwarded-proto': proto } });
    const large = Buffer.alloc(3e6, 'abcdefg');
    near.send(large);
    expect(large.equals((await once(near, 'message'))[0])).toBe(true);
    near.close(4001);
    expect(await accepted[0].gone).toBe(4001);
  });

  test('outlives the timeouts of a request', async () => {
    // Undici keeps one timer for the whole process, which must stay real.
    steppedClock(['performance']);
    const { dial, port, upstream } = await sockets({ server: `${IMPATIENT}<timeout>0.2</timeout>` });
    const near = dial();
    await once(near, 'message');
    upstream.removeAllListeners('request');
    expect((await send(port, '/')).status).toBe(504);
    near.send('still here');
    expect(String((await once(near, 'message'))[0])).toBe('still here');
  });

  test.each([
    ['a rule before', { before: '<forbidden/>' }, {}, 403, 0],
    ['a rule after', { after: '<iffound><forbidden/></iffound>' }, {}, 403, 1],
    ['the upstream', {}, { verifyClient: (_, done) => done(false, 401) }, 401, 0],
  ])('can be refused by %s, and leaves nothing open', async (_, parts, options, status, reached) => {
    const { dial, accepted } = await sockets(parts, options);
    const [, response] = await once(dial(), 'unexpected-response');
    await response.toArray();
    expect([response.statusCode, accepted.length]).toEqual([status, reached]);
    await accepted[0]?.gone;
  });

  test.each([
    ['ws', 'client'],
    ['wss', 'client'],
    ['ws', 'upstream'],
    ['wss', 'upstream'],
  ])('over %s ends for the other side when the %s vanishes', async (scheme, who) => {
    const { dial, accepted } = await sockets();
    const near = dial(scheme);
    await once(near, 'message');
    const [leaving, staying] = who === 'client' ? [near, accepted[0].far] : [accepted[0].far, near];
    leaving.terminate();
    expect(await closed(staying)).toBe(1006);
  });

  test('holds a side that sends faster than the other reads', async () => {
    const { port, upstream } = await proxy();
    const request = open(port, { headers: { connection: 'upgrade', upgrade: 'websocket' } }).end();
    const [, far] = await once(upstream, 'upgrade');
    far.write('HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n');
    const [, near] = await once(request, 'upgrade');
    const counts = [near, far].map((socket) => {
      onTestFinished(() => socket.destroy());
      return atRest(flood(socket.on('error', () => {})));
    });
    expect(Math.max(...(await Promise.all(counts)))).toBeLessThan(FLOOD_BYTES / 2);
  });
});

test('explain names the destination without contacting it', async () => {
  let connections = 0;
  const origin = `http://127.0.0.1:${await listen(http.createServer(echo).on('connection', () => connections++))}`;
  const { code, output } = await explain('/a?b', { loads, host: rule(origin) });
  expect([code, output, connections]).toEqual([0, expect.stringContaining(`${origin}/a?b`), 0]);
});

test("a user's file cannot proxy", async () => {
  const origin = `http://127.0.0.1:${await listen(http.createServer(echo))}`;
  expect(await inUserFile('revproxy', rule(origin))).toEqual({
    status: 500,
    log: expect.stringMatching(/<revproxy> .*user's file/),
  });
});

test.each([
  ['suburl="a"', /"dest"/],
  ['dest="http://a.test/"', /exactly one of/],
  ['suburl="a" dest="/b"', /http:\/\/ or https:\/\//],
  ['suburl="a" dest="ftp://a.test/"', /http:\/\/ or https:\/\//],
  ['suburl="a" dest="http://me:secret@a.test/"', /without a password/],
  ['suburl="a" dest="http://a.test:80800/"', /not a valid host and port/],
  ['suburl="a" dest="http://a.test:0/"', /not a valid host and port/],
  ['suburl="a" dest="http://a.test:http/"', /not a valid host and port/],
  ['suburl="a" dest="http://[::1/"', /not a valid host and port/],
  ['suburl="(.*)" dest="http://a.test:80800\\1"', /not a valid host and port/],
  ['suburl="a" dest="http://a.test/\\1"', /no group \\1/],
  ['suburl="a" dest="http://a.test/" keephost="perhaps"', /perhaps/],
  ['suburl="a" dest="https://a.test/" ca="@ROOT@/none"', /cannot read a PEM certificate/],
  ['suburl="a" dest="https://a.test/" ca="@ROOT@/site.txt"', /cannot read a PEM certificate/],
])('<revproxy %s/> is refused', async (attributes, message) => {
  const text = await refusal({ loads, host: `<revproxy ${attributes}/>`, files: { 'site.txt': 'text' } });
  expect(text.split('\n')[0]).toMatch(message);
});
