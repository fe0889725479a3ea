import { once } from 'node:events';
import { Readable } from 'node:stream';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Hono } from 'hono';
import { describe, expect, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { connect, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';

const APP = '<site path="api"><app module="@ROOT@/app.mjs"/></site>';
const CHUNKED = { 'transfer-encoding': 'chunked' };

const withModule = (text, parts) => ({ loads: ['appmod'], files: { 'app.mjs': text }, host: APP, ...parts });

/** Mounts a function of the test's at `/api/`. It reaches the module through the request's `locals`. */
function mount(handler, parts) {
  const onRequest = ({ locals }) => Object.assign(locals, { handler }) && { kind: 'next' };
  const text = 'export default (request, env) => env.request.locals.handler(request, env);';
  return site(withModule(text, { extensions: [{ name: 'test', hooks: { onRequest } }], ...parts }));
}

describe('the module', () => {
  test.each([
    ['a function', "export default () => new Response('hi');"],
    ['an object', "export default { word: 'hi', fetch() { return new Response(this.word); } };"],
  ])('may export %s', async (_, text) => {
    expect((await (await site(withModule(text))).get('/api/')).body).toBe('hi');
  });

  test.each([
    ['exports something else', 'export default 1;', /site\.conf:6:\d+: the default export of .* is no Fetch handler/],
    ['exports nothing', 'export const a = 1;', /is no Fetch handler/],
    ['throws', "throw new Error('no database');", /^\S+app\.mjs:1:7: no database\n +1 \| throw/],
    ['is missing', null, /cannot load .*app\.mjs/],
  ])('is refused if it %s', async (_, text, message) => {
    expect(await refusal(withModule(text))).toMatch(message);
  });

  test("cannot be named in a user's file", async () => {
    const { get, logs } = await site({
      loads: ['appmod', 'userconf'],
      files: { 'user.conf': '<app module="app.mjs"/>' },
      host: '<userconf regexp="(.*)" prefix="" url="\\1" conf="@ROOT@/user.conf" localpath="@ROOT@/www"/>',
    });
    expect((await get('/')).status).toBe(500);
    expect(JSON.stringify(logs)).toMatch(/<app> is not allowed in a user's file/);
  });
});

describe('the request', () => {
  test.each([
    ['/api/', 'http://localhost/'],
    ['https://example.org:8443/api/a?b=%20&c', 'https://example.org:8443/a?b=%20&c'],
    ['/api//a/../caf%C3%A9', 'http://localhost/caf%C3%A9'],
    ['/api/C%2B%2B//%e9?q=%2b', 'http://localhost/C%2B%2B//%e9?q=%2b'],
    ['/api/a%2Fb%3F%23%25', 'http://localhost/a%2Fb%3F%23%25'],
    ['/api/a/%252e%252e/b', 'http://localhost/a/%252e%252e/b'],
    ['/api/a\\..\\b', 'http://localhost/a%5C..%5Cb'],
  ])('for %s has the URL %s', async (url, expected) => {
    const { get } = await mount((request) => new Response(request.url));
    expect((await get(url)).body).toBe(expected);
  });

  test("has the method, headers and body, and the server's own request beside it", async () => {
    const { get } = await mount(async (request, env) =>
      Response.json([request.method, request.headers.get('x-a'), await request.text(), env.request.sitePath]),
    );
    const { body } = await get('/api/', { method: 'PUT', headers: { 'x-a': 'b' }, body: 'é' });
    expect(JSON.parse(body)).toEqual(['PUT', 'b', 'é', '/api/']);
  });

  test.each([
    [{ method: 'TRACE' }, 501],
    [{ method: 'CONNECT' }, 501],
    [{ headers: { host: '1.2.3.999' } }, 400],
  ])('%j, which Fetch cannot express, gets %i and no log line', async (options, status) => {
    const { get, logs } = await mount(() => new Response('hi'));
    expect([(await get('/api/', options)).status, logs]).toEqual([status, []]);
  });

  test('is not asked for its body unless the application reads it', async () => {
    const { listen } = await mount(() => new Response(null, { status: 403 }));
    const peer = await connect(await listen());
    peer.socket.write('PUT /api/ HTTP/1.1\r\nhost: a\r\ncontent-length: 5\r\nexpect: 100-continue\r\n\r\n');
    await eventually(() => expect(peer.received).toMatch(/^HTTP\/1\.1 403/));
    peer.socket.destroy();
  });

  test.each(['GET', 'POST'])('of a %s aborts when the client leaves, even after a collection', async (method) => {
    const seen = [];
    const { listen } = await mount((request) => {
      request.signal.addEventListener('abort', () => seen.push('aborted'));
      return new Response(new ReadableStream({ cancel: () => void seen.push('cancelled') }));
    });
    const { socket } = await connect(await listen());
    socket.write(`${method} /api/ HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\n\r\nx`);
    await once(socket, 'data');
    setFlagsFromString('--expose-gc');
    runInNewContext('gc()');
    socket.resetAndDestroy();
    await eventually(() => expect(seen).toContain('cancelled'));
    expect(seen).toContain('aborted');
  });
});

describe('a body past the limit', () => {
  const hono = new Hono()
    .post('/', async (c) => c.text(await c.req.text()))
    .onError((_, c) => c.text('Internal Server Error', 500));
  const read = (request) => request.text().then((text) => new Response(text));

  test.each([
    ['lets the error through', read],
    ['is Hono, which answers 500', hono.fetch],
    ['answers 200 all the same', (request) => read(request).catch(() => new Response('fine'))],
    ['throws another error', (request) => read(request).catch(() => Promise.reject(new Error('other')))],
  ])('gets 413 if the application %s', async (_, handler) => {
    const { listen, logs } = await mount(handler, { server: '<maxrequestbodysize>10</maxrequestbodysize>' });
    const port = await listen();
    const post = (body) => send(port, '/api/', { method: 'POST', headers: CHUNKED, body });
    expect(await post('x'.repeat(10))).toMatchObject({ status: 200, body: 'x'.repeat(10) });
    expect((await post('x'.repeat(11))).status).toBe(413);
    expect(logs).toMatchObject([{ level: 'warn', msg: expect.stringContaining('<maxrequestbodysize>') }]);
  });

  test('of time gets 408', async () => {
    const { get } = await mount(hono.fetch, { server: '<timeout>1</timeout>' });
    expect((await get('/api/', { method: 'POST', body: new Readable({ read() {} }) })).status).toBe(408);
  });
});

describe('the response', () => {
  test('keeps its status and each cookie, and passes through later filters', async () => {
    const headers = [
      ['set-cookie', 'a=1'],
      ['set-cookie', 'b=2'],
    ];
    const { get } = await mount(() => new Response('gone', { status: 404, headers }), {
      loads: ['appmod', 'outputfilter'],
      host: `${APP}<outputfilter header="x-after" dest="1"/>`,
    });
    const expected = { status: 404, body: 'gone', headers: { 'set-cookie': ['a=1', 'b=2'], 'x-after': '1' } };
    expect(await get('/api/')).toMatchObject(expected);
  });

  test('is not cut into ranges without a strong validator', async () => {
    const { get } = await mount(() => new Response('0123', { headers: { 'content-length': '4' } }));
    expect(await get('/api/', { headers: { range: 'bytes=0-1' } })).toMatchObject({ status: 200, body: '0123' });
  });

  test.each([
    ['returns nothing', '(req, res) => {}', true],
    ['calls res.end', '(req, res) => res.end()', true],
    ['has one parameter', '(request) => {}', false],
  ])('of a function that %s points to interface="node" if it could be a listener', async (_, code, hinted) => {
    const { get, logs } = await site(withModule(`export default ${code};`));
    expect((await get('/api/')).status).toBe(500);
    expect(logs[0].err.message.includes('interface="node"')).toBe(hinted);
  });

  test('streams while the request is still coming', async () => {
    const peer = await connect(await (await mount((request) => new Response(request.body))).listen());
    peer.socket.write('POST /api/ HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n3\r\none\r\n');
    await eventually(() => expect(peer.received).toMatch(/one\r\n$/));
    peer.socket.write('3\r\ntwo\r\n0\r\n\r\n');
    await eventually(() => expect(peer.received).toMatch(/two\r\n0\r\n\r\n$/));
  });

  test('gets conditions applied, and no body for HEAD', async () => {
    const { get } = await mount(() => new Response('hi', { headers: { etag: '"1"' } }));
    expect((await get('/api/', { headers: { 'if-none-match': '"1"' } })).status).toBe(304);
    expect(await get('/api/', { method: 'HEAD' })).toMatchObject({ status: 200, body: '' });
  });

  test.each([
    ['rejects', () => Promise.reject(new Error('hunter2'))],
    ['returns nothing', () => {}],
    ['returns text', () => 'hunter2'],
    ['returns a network error', () => Response.error()],
  ])('is 500, with a log line, if the application %s', async (_, handler) => {
    const { get, logs } = await mount(handler);
    const { status, body } = await get('/api/');
    expect([status, body.includes('hunter2')]).toEqual([500, false]);
    expect(logs).toMatchObject([{ msg: expect.stringMatching(/site\.conf:6:\d+: <app> of appmod failed/) }]);
  });
});
