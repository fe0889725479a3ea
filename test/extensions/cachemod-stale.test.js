import { once } from 'node:events';
import http from 'node:http';
import { Readable } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { continueWith, found, foundStop, HttpError, next, retryWith } from 'ozoned';
import { forwardedHeaders, vouchHeaders } from 'ozoned/toolkit';
import { describe, expect, onTestFinished, test } from 'vitest';
import { listen } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';
import { cached, counting, fakeClock, gate, loads, OFFICE, POST, PUBLIC, withHeaders } from './cachemod-site.js';

const MODIFIED = 'Sun, 31 Dec 2023 23:50:00 GMT';
const control = (value, more) => withHeaders({ 'cache-control': value, ...more });
const NOT_MODIFIED = { status: 304, body: undefined };

/** A server whose response to `/`, with these directives and an ETag, is 15 s old. `later` makes the next ones. */
async function aged(directives, later, parts) {
  const wait = fakeClock();
  const first = control(directives, { etag: '"v"', 'last-modified': MODIFIED, 'x-a': 'old', 'x-b': 'old' });
  const server = await counting({
    make: (request, number) => (number === 1 ? first : later(request, number)),
    ...parts,
  });
  await server.get('/');
  wait(15);
  return { ...server, wait };
}

async function proxied(listener, host) {
  const upstream = http.createServer(listener);
  await once(upstream.listen(0, '127.0.0.1'), 'listening');
  const stop = () => upstream.close().closeAllConnections();
  onTestFinished(stop);
  const proxy = `<revproxy to="http://127.0.0.1:${upstream.address().port}"/>`;
  return { stop, ...(await site({ loads, host: host(proxy) })) };
}

describe('revalidation', () => {
  test("sends the stored validators in place of the client's, and updates the headers from a 304", async () => {
    const later = () => ({ ...NOT_MODIFIED, ...control('max-age=99', { 'x-a': 'new', 'content-length': '0' }) });
    const { get, calls, wait } = await aged('max-age=10', later);
    const expected = { status: 200, body: '1', headers: { 'x-a': 'new', 'x-b': 'old', 'content-length': '1' } };
    const response = await get('/', withHeaders({ 'if-none-match': '"other"' }));
    expect(response).toMatchObject(expected);
    expect(response.headers['cache-status']).toBe('ozoned; fwd=stale; fwd-status=304; stored');
    expect(calls[1].headers).toMatchObject({ 'if-none-match': '"v"', 'if-modified-since': MODIFIED });
    wait(98);
    expect(await get('/')).toMatchObject(expected);
    expect(calls).toHaveLength(2);
  });

  test('happens on each request for a no-cache response', async () => {
    const { bodies, calls } = await aged('no-cache, max-age=99', () => NOT_MODIFIED);
    expect([await bodies('/', '/'), calls.length]).toEqual(['1 1', 3]);
  });

  test("keeps a 304's cookie from other clients", async () => {
    const later = (_, n) => (n === 2 ? { ...NOT_MODIFIED, ...control('max-age=99', { 'set-cookie': 'a=b' }) } : {});
    const { get } = await aged('max-age=10', later);
    expect(await get('/')).toMatchObject({ body: '1', headers: { 'set-cookie': 'a=b' } });
    expect((await get('/')).headers).not.toHaveProperty('set-cookie');
  });

  test.each([
    ['ends the chain with a 304', () => foundStop({ status: 304 }), '1'],
    ['retries', (request) => retryWith(request.withUrl('/other')), '2'],
  ])('gives the client a whole response if a step %s', async (_, answer, body) => {
    const handle = (request) => (request.path === '/' && request.headers['if-none-match'] ? answer(request) : next());
    const parts = { steps: [{ handle }], host: cached('<s1/><s0/>') };
    const { get } = await aged('max-age=10', () => withHeaders({ etag: '"v"' }), parts);
    expect(await get('/')).toMatchObject({ status: 200, body });
  });

  test('works through <revproxy> and <deflate>', async () => {
    const statuses = [];
    const { get } = await proxied(
      ({ headers }, res) => {
        statuses.push(headers['if-none-match']?.includes('"v"') ? 304 : 200);
        res.writeHead(statuses.at(-1), { etag: '"v"', 'cache-control': 'no-cache', vary: 'x-a' }).end('text');
      },
      (proxy) => cached(`${proxy}<deflate compress="allbut"/>`),
    );
    const gzip = withHeaders({ 'accept-encoding': 'gzip' });
    for (let round = 0; round < 2; round++) {
      expect(String(gunzipSync((await get('/', gzip)).bytes))).toBe('text');
      expect((await get('/')).body).toBe('text');
    }
    expect(statuses).toEqual([200, 200, 304, 304]);
  });

  test('a HEAD that shows a change drops the response', async () => {
    const { bodies } = await aged('max-age=10', () => withHeaders({ etag: '"w"' }));
    const lenient = control('max-stale');
    expect(await bodies(lenient, { method: 'HEAD' }, lenient)).toBe('1  3');
  });
});

describe('a stale response in place of an error', () => {
  const throwing = (status) => () => Promise.reject(new HttpError(status));

  test.each([
    ['', throwing(502), 200],
    ['', throwing(504), 200],
    ['', throwing(500), 500],
    ['', () => ({ status: 502 }), 502],
    ['stale-if-error=6', () => ({ status: 503 }), 200],
    ['stale-if-error=6', () => Promise.reject(new Error('broken')), 200],
    ['stale-if-error=6', throwing(403), 403],
    ['stale-if-error=5', throwing(502), 502],
    ...['must-revalidate', 'proxy-revalidate', 's-maxage=10', 'no-cache'].map((one) => [one, throwing(502), 502]),
  ])('with "%s" (case %#)', async (directive, later, status) => {
    const { get } = await aged(`max-age=10, ${directive}`, later);
    expect((await get('/')).status).toBe(status);
  });

  test('follows the directives of the client, and is not given to one with a cookie', async () => {
    const { bodies } = await aged('max-age=10, stale-if-error=9', () => ({ status: 503 }));
    expect(await bodies(control('no-cache'), control('stale-if-error=1'), withHeaders({ cookie: 'a' }), '/')).toBe(
      '2 3 4 1',
    );
  });

  test('is not given once the origin has replaced it with something private', async () => {
    const { bodies } = await aged('max-age=10, stale-if-error=99', (_, n) =>
      n === 2 ? control('private') : { status: 503 },
    );
    expect(await bodies('/', '/')).toBe('2 3');
  });

  test('passes the filters after the cache when a real upstream has gone', async () => {
    const { get, stop, logs } = await proxied(
      (_, res) => res.writeHead(200, { etag: '"v"', 'cache-control': 'max-age=0' }).end('text'),
      (proxy) => `${cached(proxy)}<deflate compress="allbut"/>`,
    );
    await get('/');
    stop();
    const { bytes, headers } = await get('/', withHeaders({ 'accept-encoding': 'gzip' }));
    expect(String(gunzipSync(bytes))).toBe('text');
    expect(headers['cache-status']).toMatch(/^ozoned; fwd=stale; detail=unreachable; ttl=-\d+$/);
    expect(JSON.stringify(logs)).toContain('127.0.0.1');
  });
});

describe('stale-while-revalidate', () => {
  const SWR = 'max-age=10, stale-while-revalidate=10';

  test('answers at once and refreshes once, unseen by later steps, hooks and the access log', async () => {
    const { open, opened } = gate();
    const seen = [];
    const see = (what) => () => seen.push(what) && next();
    const hooks = { onRequest: see('request'), onPreHandler: see('handler'), onPostResponse: see('response') };
    const wait = fakeClock();
    let calls = 0;
    const page = async () => {
      if (++calls > 1) await opened;
      return { ...control(SWR), body: Readable.from([String(calls)]) };
    };
    const tags = {
      page: { create: () => ({ handle: () => found(page) }) },
      after: { create: () => ({ filter: see('filter') }) },
    };
    const { get, accessLog } = await site({
      loads,
      extensions: [{ name: 'spy', hooks, tags }],
      host: `${cached('<page/>')}<after/>`,
    });
    await get('/');
    wait(15);
    expect(await get('/')).toMatchObject({ body: '1', headers: { 'cache-status': 'ozoned; hit; ttl=-5' } });
    expect((await get('/')).body).toBe('1');
    open();
    // This one wants nothing stale, and so waits for the refresh.
    expect((await get('/', control('max-age=5'))).body).toBe('2');
    await turn();
    expect([calls, accessLog.length]).toEqual([2, 4]);
    expect(seen.toSorted()).toEqual(['filter', 'handler', 'request', 'response'].flatMap((one) => Array(4).fill(one)));
  });

  test('outlives its client, and asks for the whole response', async () => {
    const { open, opened } = gate();
    const leaving = new AbortController();
    const filter = ({ method }) => (method === 'HEAD' ? turn().then(() => leaving.abort() ?? next()) : next());
    const { get, calls } = await aged(SWR, () => opened, { steps: [{ filter }], host: `${cached()}<s1/>` });
    await expect(
      get('/', { method: 'HEAD', headers: { range: 'bytes=0-0' }, signal: leaving.signal }),
    ).rejects.toThrow();
    expect([calls[1].method, calls[1].headers.range, calls[1].signal.aborted]).toEqual(['GET', undefined, false]);
    open();
    await turn();
    expect((await get('/')).body).toBe('2');
  });

  test('is cancelled when the server stops', async () => {
    const { get, calls, server } = await aged(SWR, () => gate().opened);
    await get('/');
    await server.close();
    expect(calls[1].signal.aborted).toBe(true);
  });

  test('is cancelled after <servertimeout>, and tried again', async () => {
    const { get, calls } = await aged(SWR, () => gate().opened, { server: '<servertimeout>1</servertimeout>' });
    await get('/');
    await once(calls[1].signal, 'abort');
    await turn();
    await get('/');
    expect(calls).toHaveLength(3);
  });

  test("lasts as long as the gateway's own timeout", async () => {
    const wait = fakeClock();
    let calls = 0;
    const upstream = http.createServer((_, response) => {
      const body = String(++calls);
      setTimeout(() => response.setHeader('cache-control', SWR).end(body), body === '1' ? 0 : 1200);
    });
    const host = `<cache><revproxy to="127.0.0.1:${await listen(upstream)}" timeout="1m"/></cache>`;
    const { get } = await site({ loads, host, server: '<servertimeout>1</servertimeout>' });
    await get('/');
    wait(15);
    await eventually(async () => expect((await get('/')).body).toBe('2'));
  });

  test('survives a failed refresh, and ends with its window', async () => {
    const { bodies, wait } = await aged(SWR, () => ({ status: 500, headers: PUBLIC }));
    expect(await bodies('/')).toBe('1');
    await turn();
    expect(await bodies('/')).toBe('1');
    await turn();
    wait(5);
    expect(await bodies('/')).toBe('4');
  });

  test('stores nothing personal', async () => {
    const later = (request) => {
      request.personal = true;
      return {};
    };
    const { bodies } = await aged(SWR, later);
    await bodies('/');
    await turn();
    expect(await bodies('/')).toBe('3');
  });

  test('keeps vouched headers, which also select the variant', async () => {
    const wait = fakeClock();
    const handle = (request) => continueWith(vouchHeaders(request, { 'x-user': request.remoteAddress }));
    const make = (request, n) => ({
      ...control(SWR, { vary: 'x-user' }),
      body: `${forwardedHeaders(request)['x-user']}#${n}`,
    });
    const { bodies } = await counting({ make, steps: [{ handle }], host: `<site path=""><s1/></site>${cached()}` });
    const forged = withHeaders({ 'x-user': 'admin' });
    expect(await bodies({ ...forged, ...OFFICE }, forged)).toBe('192.0.2.1#1 127.0.0.1#2');
    wait(15);
    await bodies(forged);
    await turn();
    expect(await bodies(forged)).toBe('127.0.0.1#3');
  });

  test('has at most 64 runs at once', async () => {
    const make = ({ headers }) =>
      headers['if-none-match'] && calls.length < 130
        ? gate().opened
        : control('max-age=0, stale-while-revalidate=99', { etag: '"v"' });
    const { bodies, calls } = await counting({ make });
    const urls = Array.from({ length: 65 }, (_, n) => `/${n}`);
    await bodies(...urls);
    expect(await bodies(...urls)).toMatch(/ 63 64 130$/);
  });

  test('refreshes from a real upstream', async () => {
    let calls = 0;
    const headers = { 'cache-control': 'max-age=0, stale-while-revalidate=999' };
    const { get } = await proxied((_, res) => res.writeHead(200, headers).end(String(++calls)), cached);
    expect([(await get('/')).body, (await get('/')).body]).toEqual(['1', '1']);
    await eventually(async () => expect((await get('/')).body).not.toBe('1'));
  });
});

test('an explicit lifetime holds for any status', async () => {
  const { bodies } = await counting({ make: ({ subPath }) => ({ status: Number(subPath), headers: PUBLIC }) });
  expect(await bodies('/302', '/302', '/503', '/503', '/599', '/599')).toBe('1 1 2 2 3 3');
});

test.each([
  ['', '1 2 3'],
  ['heuristic="true"', '1 1 2'],
])('<cache %s> and a response that has not changed for 600 s', async (attributes, expected) => {
  const wait = fakeClock();
  const make = () => withHeaders({ 'last-modified': MODIFIED });
  const { bodies } = await counting({ make, host: cached('<s0/>', attributes) });
  const seen = [];
  for (const seconds of [59, 1, 0]) seen.push(await bodies('/')) && wait(seconds);
  expect(seen.join(' ')).toBe(expected);
});

test('only-if-cached never reaches the steps', async () => {
  const { get } = await counting();
  expect((await get('/', control('only-if-cached'))).status).toBe(504);
  await get('/');
  expect((await get('/', control('only-if-cached'))).body).toBe('1');
});

test('spellings of a path are kept apart, and invalidated together', async () => {
  const { bodies } = await counting();
  const both = ['/C++', '/C%2B%2B'];
  expect(await bodies(...both, ...both, { ...POST, url: '/C%2b+' }, ...both)).toBe('1 2 1 2 3 4 5');
});

test.each(['/admin%2Fx', '/admin%2fx'])(
  '%s, ambiguous for some clients, is not answered from the entry of others',
  async (url) => {
    const rule = '<if><not><ip value="192.0.2.1"/></not><then><site path="admin"><forbidden/></site></then></if>';
    const { get } = await proxied(
      (_, res) => res.writeHead(200, PUBLIC).end('secret'),
      (proxy) => rule + cached(proxy),
    );
    expect((await get(url, OFFICE)).body).toBe('secret');
    expect((await get(url)).status).toBe(403);
  },
);

test.each([
  [{ location: 'C%2B%2B?q' }, '3'],
  [{ 'content-location': 'http://LOCALHOST:80/a/C++?q#f' }, '3'],
  [{ location: 'http://other/a/C++?q' }, '1'],
  [{ location: 'http://[' }, '1'],
])('after a POST that answers with %j, that URL gives %s', async (headers, body) => {
  const { bodies } = await counting({ make: ({ method }) => (method === 'POST' ? { headers } : {}) });
  expect(await bodies('/a/C++?q', { ...POST, url: '/a/new' }, '/a/C++?q')).toBe(`1 2 ${body}`);
});

test('values in Vary are normalised where their syntax is known', async () => {
  const { bodies } = await counting({ make: () => withHeaders({ vary: 'accept-encoding, accept-language, x-a' }) });
  const asking = (name, ...values) => bodies(...values.map((value) => withHeaders({ [name]: value })));
  expect(await asking('accept-encoding', 'gzip, br;q=0.5', 'BR ; q=0.5,gzip', 'gzip')).toBe('1 1 2');
  expect(await asking('accept-language', 'en, de', 'EN,de', 'de, en')).toBe('3 3 4');
  expect(await asking('x-a', 'a', 'A')).toBe('5 6');
});

test('a request with Upgrade never hits', async () => {
  expect(await (await counting()).bodies('/', withHeaders({ upgrade: 'x' }), '/')).toBe('1 2 1');
});

test("a hit stays relayed, has no trailers, and follows the upstream's Cache-Status", async () => {
  fakeClock();
  const seen = [];
  const make = () => ({ relayed: true, trailers: () => ({ a: 'b' }), headers: { 'cache-status': 'far; hit' } });
  const filter = (_, { relayed, trailers, headers }) =>
    seen.push([relayed, !!trailers, headers['cache-status']]) && next();
  const { bodies } = await counting({ make, steps: [{ filter }], host: `${cached()}<s1/>` });
  await bodies('/', '/');
  expect(seen).toEqual([
    [true, true, 'far; hit, ozoned; fwd=uri-miss; stored'],
    [true, false, 'far; hit, ozoned; hit; ttl=60'],
  ]);
});
