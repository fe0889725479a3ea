import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ask, secureSite, session } from '../http/secure.js';
import { certificateFiles } from '../support/certificates.js';
import { listen, send } from '../support/client.js';
import { eventually } from '../support/command.js';

const loads = ['revproxy', 'cachemod', 'accesscontrol'];

/** An upstream that logs in a connection: `SCHEME hello`, then `SCHEME name` on the same one. It never answers `/held`. */
async function upstream(create = http.createServer) {
  const states = new WeakMap();
  const open = new Set();
  const held = [];
  const server = create((req, res) => {
    const connection = req.stream?.session ?? req.socket;
    const [scheme, token] = req.headers.authorization?.split(' ') ?? [];
    if (token === 'hello') states.set(connection, { challenged: true });
    else if (token) states.set(connection, { user: states.get(connection)?.challenged && token });
    const user = states.get(connection)?.user;
    if (req.url === '/held') held.push(res);
    else if (user || req.url === '/open') res.end(user ?? 'anybody');
    else
      res
        .writeHead(401, { 'www-authenticate': token === 'hello' ? `${scheme} more` : ['Negotiate', 'NTLM'] })
        .end('nobody');
  });
  server.on('connection', (socket) => open.add(socket.on('close', () => open.delete(socket))));
  const port = await listen(server);
  return { url: `${create === http.createServer ? 'http' : 'h2c'}://127.0.0.1:${port}`, open, held };
}

/** Clients with one connection each. `get` resolves to the body. */
const CLIENTS = {
  'HTTP/1.1'({ port }) {
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    onTestFinished(() => agent.destroy());
    const get = async (path, headers, body) =>
      (await send(port, path, { agent, headers, body, method: body ? 'POST' : 'GET' })).body;
    return { get, leave: () => agent.destroy() };
  },
  'HTTP/2'({ secure }) {
    const client = session(secure);
    const get = async (path, headers, body) =>
      (await ask(client, path, { ...headers, ':method': body ? 'POST' : 'GET' }, body)).body;
    return { get, leave: () => client.destroy() };
  },
};

async function logIn({ get }, name, { path = '/', scheme = 'NTLM', headers, body } = {}) {
  await get(path, { ...headers, authorization: `${scheme} hello` }, body);
  return get(path, { ...headers, authorization: `${scheme} ${name}` }, body);
}

const proxyTo = (to, more) => secureSite({ loads, host: `<revproxy to="${to}"/>`, ...more });

describe.each(Object.keys(CLIENTS))('a login of a connection, from an %s client,', (version) => {
  const connect = CLIENTS[version];

  test.each([
    ['NTLM', '<revproxy to="A"/>'],
    ['negotiate', '<revproxy to="A B"/>'],
    ['NTLM', '<revproxy to="A" nopipeline="true"/>'],
    ['NTLM', '<revproxy to="C"/>'],
    ['NTLM', '<revproxy suburl="(.*)" dest="A/\\1"/>'],
    ['Negotiate', '<cache ttl="60"><revproxy to="A B"/></cache>'],
  ])('by %s through %s lasts, and is its own', async (scheme, host) => {
    const all = { A: await upstream(), B: await upstream(), C: await upstream(http2.createServer) };
    const server = await secureSite({ loads, host: host.replace(/\b[ABC]\b/g, (name) => all[name].url) });
    const [ann, bob, stranger] = [connect(server), connect(server), connect(server)];
    expect([await logIn(ann, 'ann', { scheme }), await logIn(bob, 'bob', { scheme })]).toEqual(['ann', 'bob']);
    for (const body of [undefined, 'data', undefined]) {
      const seen = [];
      for (const { get } of [ann, stranger, bob, stranger]) seen.push(await get('/', {}, body));
      expect(seen).toEqual(['ann', 'nobody', 'bob', 'nobody']);
    }
    expect([await stranger.get('/open'), await ann.get('/open')]).toEqual(['anybody', 'ann']);
  });

  test('holds for an authentication service too', async () => {
    const app = await listen(http.createServer((_, res) => res.end('inside')));
    const host = `<authrequest to="${(await upstream()).url}"/><revproxy to="http://127.0.0.1:${app}"/>`;
    const server = await secureSite({ loads, host });
    const ann = connect(server);
    expect([await logIn(ann, 'ann'), await connect(server).get('/'), await ann.get('/')]).toEqual([
      'inside',
      'nobody',
      'inside',
    ]);
  });

  test('survives a challenge that comes before the end of an upload', async () => {
    const client = connect(await proxyTo((await upstream()).url));
    await client.get('/', { authorization: 'NTLM hello' }, Buffer.alloc(5e6));
    expect(await client.get('/', { authorization: 'NTLM ann' })).toBe('ann');
  });

  test("ends with the client's connection, even with requests waiting", async () => {
    const { url, open, held } = await upstream();
    const server = await proxyTo(url);
    const [idle, busy] = [connect(server), connect(server)];
    await logIn(idle, 'ann');
    await logIn(busy, 'bob');
    for (let count = 0; count < (version === 'HTTP/2' ? 3 : 1); count++) busy.get('/held').catch(() => {});
    await eventually(() => expect([held.length, open.size]).toEqual([1, 2]));
    idle.leave();
    busy.leave();
    await eventually(() => expect(open.size).toBe(0));
  });

  test.each([
    ['', { 'x-forwarded-for': '192.0.2.1' }],
    ['<allow-forward-for/>', { 'x-forwarded-for': '192.0.2.1' }],
    ['', { via: '1.1 front' }],
  ])('counts for one request if the client is a proxy: %s %o', async (before, headers) => {
    const { url, open } = await upstream();
    const front = connect(await secureSite({ loads, host: `${before}<revproxy to="${url}"/>` }));
    expect(await logIn(front, 'ann', { headers })).toBe('ann');
    await eventually(() => expect(open.size).toBe(0));
    expect(await front.get('/', headers)).toBe('nobody');
  });
});

test("the handshakes of a proxy's clients may interleave, and only eight are kept", async () => {
  const { url, open } = await upstream();
  const { get } = CLIENTS['HTTP/1.1'](await proxyTo(url));
  const leg = (number, token) => get('/', { 'x-forwarded-for': `192.0.2.${number}`, authorization: `NTLM ${token}` });
  for (let number = 1; number <= 12; number++) await leg(number, 'hello');
  await eventually(() => expect(open.size).toBe(8));
  expect([await leg(11, 'ann'), await leg(12, 'bob'), await leg(1, 'eve')]).toEqual(['ann', 'bob', 'nobody']);
});

test('HTTP/2 requests take turns on a pinned connection, unless they log in themselves', async () => {
  const { url, held } = await upstream();
  const ann = CLIENTS['HTTP/2'](await proxyTo(url));
  await logIn(ann, 'ann');
  expect(await Promise.all([ann.get('/'), ann.get('/', {}, 'data'), ann.get('/')])).toEqual(['ann', 'ann', 'ann']);
  ann.get('/held').catch(() => {});
  await eventually(() => expect(held).toHaveLength(1));
  expect(await logIn(ann, 'ann')).toBe('ann');
});

test('a pinned connection can use TLS', async () => {
  const pem = Object.values(await certificateFiles('a.test')).join('\n');
  const { url } = await upstream((handler) => https.createServer({ key: pem, cert: pem }, handler));
  const host = `<revproxy to="${url.replace(/^\w+/, 'https')}" ca="@ROOT@/ca" servername="a.test"/>`;
  const server = await secureSite({ loads, host, files: { ca: pem } });
  const [ann, stranger] = [CLIENTS['HTTP/2'](server), CLIENTS['HTTP/2'](server)];
  await logIn(ann, 'ann');
  expect(await Promise.all([ann.get('/'), ann.get('/'), stranger.get('/')])).toEqual(['ann', 'ann', 'nobody']);
});

test('a request that never gets its turn has 504', async () => {
  const { url, held } = await upstream();
  const { secure } = await proxyTo(url, { server: '<servertimeout>1</servertimeout>' });
  const client = session(secure);
  await ask(client, '/', { authorization: 'NTLM hello' });
  const endless = client.request({ ':path': '/held' }).on('error', () => {});
  await eventually(() => expect(held).toHaveLength(1));
  const timer = setInterval(() => held[0].write('.'), 50);
  onTestFinished(() => clearInterval(timer));
  await once(endless, 'data');
  expect((await ask(client, '/')).status).toBe(504);
});

test('an injected request leaves no pinned connection behind', async () => {
  const { url, open } = await upstream();
  const { get } = await proxyTo(url);
  expect((await get('/', { headers: { authorization: 'NTLM hello' } })).status).toBe(401);
  await eventually(() => expect(open.size).toBe(0));
});
