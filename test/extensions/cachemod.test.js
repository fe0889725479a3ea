import { randomBytes } from 'node:crypto';
import { PassThrough, Readable } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { continueWith, createServer, found, foundStop, next, stopAll } from 'ozoned';
import { describe, expect, onTestFinished, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { eventually } from '../support/command.js';
import { cached, counting, fakeClock, gate, loads, OFFICE, POST, PUBLIC, withHeaders } from './cachemod-site.js';
import { explained } from './explained.js';
import { twoWorkers } from './two-workers.js';

const WWW = '<static dir="@ROOT@/www"/>';
const AUTHBASIC = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const BASIC = { authorization: 'Basic YTpi' };

describe('the key', () => {
  test('is the scheme, host, port, normal path and query', async () => {
    const { bodies } = await counting();
    const distinct = ['http://a/p', 'https://a/p', 'http://b/p', 'http://a:81/p', 'http://a/q', 'http://a/p?x'];
    expect(await bodies(...distinct, ...distinct, 'http://A//x/../%70')).toBe('1 2 3 4 5 6 1 2 3 4 5 6 1');
  });

  test('leaves the query out on request, and then no redirect is stored', async () => {
    const make = ({ path, query }) => (path === '/d' ? { status: 301, headers: { location: `/d/?${query}` } } : {});
    const { bodies } = await counting({ make, host: cached('<s0/>', 'ttl="60" query="ignore"') });
    expect(await bodies('/?a', '/?b', '/', '/d?a', '/d?b')).toBe('1 1 1 2 3');
  });

  test.each(['continue="true"', ''])('keeps URLs apart that are rewritten to one script (%s)', async (how) => {
    const { bodies } = await counting({
      make: ({ originalPath }, number) => ({ body: originalPath + number }),
      host: `<rewrite regexp="[ab]" url="index.php" ${how}/>${cached()}`,
    });
    expect(await bodies('/a', '/b', '/a')).toBe('/a1 /b2 /a1');
  });

  test.each([
    ['URL', (request) => continueWith(request.withUrl('/staff'))],
    ['settings', (request) => continueWith(request.with({ settings: { ...request.settings, listDirectories: true } }))],
    ['status so far', () => next(403)],
  ])('keeps clients apart whose %s a rule before the cache has changed', async (_, handle) => {
    const host = `<if><ip value="192.0.2.1"/><then><s1/></then></if>${cached()}`;
    const { bodies } = await counting({ steps: [{ handle }], host });
    expect(await bodies(OFFICE, '/', '/')).toBe('1 2 2');
  });

  test('holds each header in Vary, and an absent one differs from an empty one', async () => {
    const { bodies } = await counting({ make: () => withHeaders({ vary: ['X-A', 'x-b, constructor'] }) });
    const variants = [{}, { 'x-a': '' }, { 'x-a': '1' }, { 'x-b': '1' }, { 'x-a': '1', 'x-b': '1' }].map(withHeaders);
    expect(await bodies(...variants, ...variants)).toBe('1 2 3 4 5 1 2 3 4 5');
  });

  test('holds those headers as the client sent them, whatever a step inside makes of them', async () => {
    const handle = (request) =>
      continueWith(request.with({ headers: { 'x-a': request.headers['x-a'] === 'k' ? '1' : '0' } }));
    const make = () => withHeaders({ vary: 'x-a' });
    const { bodies } = await counting({ make, steps: [{ handle }], host: cached('<s1/><s0/>') });
    expect(await bodies(...['k', '1', 'k'].map((value) => withHeaders({ 'x-a': value })))).toBe('1 2 1');
  });
});

describe('lifetimes', () => {
  test.each([
    [{}, 60],
    [{ 'cache-control': 'Max-Age=10' }, 10],
    [{ 'cache-control': 'max-age=10, s-maxage=100' }, 100],
    [{ 'cache-control': 'max-age=10, must-revalidate' }, 10],
    [{ 'cache-control': 'max-age=10, proxy-revalidate' }, 10],
    [{ 'cache-control': 'max-age=30', age: '20' }, 10],
    [{ 'cache-control': 'x="max-age=99, private", max-age="010", max-age=99' }, 10],
    [{ date: 'Mon, 01 Jan 2024 00:00:00 GMT', expires: 'Mon, 01 Jan 2024 00:00:20 GMT' }, 20],
    [{ expires: 'Monday, 01-Jan-24 00:00:20 GMT' }, 20],
    [{ expires: 'Mon Jan  1 00:00:20 2024' }, 20],
    [{ 'cdn-cache-control': 'a=(1 "b");c, max-age=20;d', 'cache-control': 'no-store', expires: '0' }, 20],
    [{ 'cdn-cache-control': 'max-age=20, &', 'cache-control': 'max-age=10' }, 10],
    [{ 'cdn-cache-control': '', 'cache-control': 'max-age=10' }, 10],
    [{ 'cache-control': 'max-age=10, no-store, must-understand' }, 10],
  ])('a response with %j is kept for %i s', async (headers, seconds) => {
    const wait = fakeClock();
    const { bodies, get } = await counting({ make: () => ({ headers }) });
    await get('/');
    wait(seconds - 1);
    const age = String(Number(headers.age ?? 0) + seconds - 1);
    expect(await get('/')).toMatchObject({ body: '1', headers: { age } });
    wait(1);
    expect(await bodies('/')).toBe('2');
  });

  test.each([
    ...['no-store', 'no-cache', 'private', 'max-age=0'].map((value) => withHeaders({ 'cache-control': value })),
    withHeaders({ pragma: 'no-cache' }),
    ...['0', '3000', '2099-01-01', 'Thu, 01 Jan 2099 00:00:00 UTC', 'Mon, 30 Feb 2099 00:00:00 GMT'].map((expires) =>
      withHeaders({ expires }),
    ),
    ...['max-age=-1', "max-age='9'", 'max-age=9.5', 'x="a, private', 'private="a", max-age=9'].map((value) =>
      withHeaders({ 'cache-control': value }),
    ),
    withHeaders({ 'cache-control': 'max-age=60', date: 'Sat, 01 Jan 2000 00:00:00 GMT' }),
    withHeaders({ 'cache-control': 'max-age=60', age: '60, 0' }),
    withHeaders({ ...PUBLIC, 'cdn-cache-control': 'private' }),
    withHeaders({ ...PUBLIC, 'cdn-cache-control': 'max-age="60"' }),
    withHeaders({ 'cache-control': 'private', 'cdn-cache-control': 'max-age=60' }),
    { status: 599, headers: { 'cache-control': 'max-age=60, must-understand' } },
    withHeaders({ vary: 'x-a, *' }),
    withHeaders({ 'content-type': 'text/event-stream' }),
    { status: 302 },
    { status: 500 },
    { status: 206, headers: PUBLIC },
  ])('%j is not stored', async (response) => {
    expect(await (await counting({ make: () => response })).bodies('/', '/')).toBe('1 2');
  });

  test('without ttl, only a response that states a lifetime is stored', async () => {
    const make = ({ path }) => (path === '/a' ? withHeaders(PUBLIC) : {});
    const { bodies } = await counting({ make, host: cached('<s0/>', '') });
    expect(await bodies('/a', '/a', '/b', '/b')).toBe('1 1 2 3');
  });

  test("a lifetime for the server alone overrides Cache-Control and uses up none of the client's", async () => {
    const wait = fakeClock();
    const { get } = await counting({ make: () => ({ lifetime: 600, headers: { 'cache-control': 'max-age=5' } }) });
    await get('/');
    wait(599);
    const { body, headers } = await get('/');
    expect([body, headers.age, headers['cache-control']]).toEqual(['1', undefined, 'max-age=5']);
  });

  test('a client can ask for a newer response, or that its own is not stored', async () => {
    const wait = fakeClock();
    const { bodies } = await counting();
    const saying = (value) => withHeaders({ 'cache-control': value });
    expect(await bodies(saying('no-store'), '/', saying('No-Cache'), '/', saying('max-age=0'))).toBe('1 2 3 3 4');
    wait(10);
    expect(await bodies(saying('max-age=20'), saying('max-age=5'))).toBe('4 5');
  });
});

describe('what depends on who asks', () => {
  const unless = (condition) => `<if><not>${condition}</not><then><forbidden/></then></if>`;

  test.each([
    [AUTHBASIC, withHeaders(BASIC), 401],
    [unless('<ip value="192.0.2.1"/>'), OFFICE, 403],
    [unless('<header name="x-key" regexp="k"/>'), withHeaders({ 'x-key': 'k' }), 403],
    [`<site path="">${unless('<ip value="192.0.2.1"/>')}</site>`, OFFICE, 403],
    [`<allow-forward-proto/>${unless('<ssl/>')}`, withHeaders({ 'x-forwarded-proto': 'https' }), 403],
  ])('is not stored behind %s, even if it is public', async (rule, insider, status) => {
    const { get } = await counting({ make: () => withHeaders(PUBLIC), host: cached(`${rule}<s0/>`) });
    const together = await Promise.all([get('/', insider), get('/')]);
    expect([...together, await get('/')].map((response) => response.status)).toEqual([200, status, status]);
  });

  test.each([
    ['a Set-Cookie header', { filter: (_, it) => found({ ...it, headers: { ...it.headers, 'set-cookie': 'a=b' } }) }],
    ['a cookie in an answer', { handle: () => ({ ...next(), cookies: [{ name: 'a', value: 'b' }] }) }],
    ['a hook', { hooks: { onPreResponse: () => next() } }],
  ])('is not stored with %s', async (_, step) => {
    const host = cached('<s1/><s0/><s1/>');
    const { bodies } = await counting({ make: () => withHeaders(PUBLIC), steps: [step], host });
    expect(await bodies('/', '/')).toBe('1 2');
  });

  test.each([BASIC, { cookie: 'a=b' }, { 'x-token': 'k' }])('%j shares public responses alone', async (headers) => {
    const authenticate = (request) => (request.headers['x-token'] ? { user: 'u' } : next());
    const make = ({ path }) => (path === '/open' ? withHeaders(PUBLIC) : {});
    const { bodies } = await counting({ make, steps: [{ authenticate }], host: `<s1/>${cached()}` });
    expect(await bodies({ headers }, '/', { headers }, '/')).toBe('1 2 3 2');
    expect(await bodies({ url: '/open', headers }, '/open', { url: '/open', headers })).toBe('4 4 4');
  });

  test.each([cached(`${WWW}<present/>`), `${cached(WWW)}<present/>`])(
    'allow-ips and nonce hold in %s',
    async (host) => {
      const files = {
        'www/office': '!> allow-ips 192.0.2.1 &> cache server:full client:full\nSECRET',
        'www/script': '!> cache server:full &> nonce\n<script nonce="">',
      };
      const { get } = await counting({ host, files });
      expect((await get('/office', OFFICE)).body).toBe('SECRET');
      expect((await get('/office')).status).toBe(404);
      expect((await get('/script')).body).not.toBe((await get('/script')).body);
    },
  );

  test('a rule before the cache runs for hits too, and does not stop the storing', async () => {
    const { bodies, get } = await counting({ host: unless('<ip value="192.0.2.1"/>') + cached() });
    expect(await bodies(OFFICE, OFFICE)).toBe('1 1');
    expect((await get('/')).status).toBe(403);
  });

  test('later steps still see that a rule before the cache made the request personal', async () => {
    const handle = ({ personal }) => found({ body: String(personal) });
    const host = `${AUTHBASIC}${cached(WWW)}<s1/>`;
    const { bodies } = await counting({ steps: [{ handle }], host, files: { 'www/': '' } });
    expect(await bodies(withHeaders(BASIC))).toBe('true');
  });

  test('a GET with a body neither fills the cache nor is answered from it', async () => {
    expect(await (await counting()).bodies({ body: 'x' }, '/', { body: 'x' }, '/')).toBe('1 2 3 2');
  });

  test('what a later filter does in place stays out of the cache', async () => {
    const filter = ({ remoteAddress }, { headers }) => {
      headers['x-seen'].push(remoteAddress);
      return next();
    };
    const make = () => withHeaders({ 'x-seen': [] });
    const { get } = await counting({ make, steps: [{ filter }], host: `${cached()}<s1/>` });
    await get('/', OFFICE);
    await get('/', OFFICE);
    expect(await get('/')).toMatchObject({ body: '1', headers: { 'x-seen': ['127.0.0.1'] } });
  });
});

describe('misses that come together', () => {
  /** The first call waits for `open`, and then answers with what `first` makes. */
  async function crowd({ first = () => ({}), rest = () => ({}), leader, follower = () => ({}) } = {}) {
    const { open, opened } = gate();
    const make = (_, number) => (number === 1 ? opened.then(first) : turn().then(rest));
    const server = await counting({ make });
    const led = server.get('/', leader).catch((error) => error);
    const followers = Promise.all([0, 1, 2, 3].map(async (index) => (await server.get('/', follower(index))).body));
    await turn();
    expect(server.calls).toHaveLength(1);
    return { ...server, open, led, followers };
  }

  test('share one fetch', async () => {
    const { open, followers } = await crowd();
    open();
    expect(await followers).toEqual(['1', '1', '1', '1']);
  });

  test('share one fetch for each variant', async () => {
    const varies = () => withHeaders({ vary: 'x-a' });
    const follower = (index) => (index % 2 ? withHeaders({ 'x-a': '1' }) : {});
    const { open, followers } = await crowd({ first: varies, rest: varies, follower });
    open();
    expect(await followers).toEqual(['1', '2', '1', '2']);
  });

  test('share another when the first client leaves', async () => {
    const leaving = new AbortController();
    const { open, followers, bodies } = await crowd({ leader: { signal: leaving.signal } });
    leaving.abort();
    expect(await followers).toEqual(['2', '2', '2', '2']);
    open();
    await turn();
    expect(await bodies('/')).toBe('2');
  });

  const breaking = async function* () {
    yield 'half';
    throw new Error('broken');
  };

  test.each([
    ['is private', () => withHeaders({ 'cache-control': 'private' })],
    ['throws', () => Promise.reject(new Error('broken'))],
    ['breaks off', () => ({ body: breaking() })],
    ['is shorter than it says', () => ({ headers: { 'content-length': '9' }, body: Readable.from(['half']) })],
    ['streams something that is no bytes', () => ({ body: Readable.from([{}]) })],
  ])('each fetch their own when the first response %s', async (_, first) => {
    const { open, followers } = await crowd({ first });
    open();
    expect(await followers).toEqual(['2', '3', '4', '5']);
  });

  test('stop waiting after ten seconds', async () => {
    const wait = fakeClock(['setTimeout', 'clearTimeout']);
    const { open, followers } = await crowd();
    wait(10);
    expect(await followers).toEqual(['2', '3', '4', '5']);
    open();
  });

  test('fetch nothing for a client that left while it waited', async () => {
    const leaving = new AbortController();
    const first = () => ({ status: 500 });
    const { open, followers, led, calls } = await crowd({ first, follower: () => ({ signal: leaving.signal }) });
    leaving.abort();
    await expect(followers).rejects.toThrow('closed');
    open();
    await led;
    expect(calls).toHaveLength(1);
  });

  test('are not held up by a first client that does not read', async () => {
    const filter = ({ headers }, it) => (headers['x-stall'] ? found({ ...it, body: stalled }) : next());
    const stalled = new PassThrough();
    const make = () => ({ body: Readable.from(Array(64).fill(Buffer.alloc(16384))) });
    const { get, calls } = await counting({ make, steps: [{ filter }], host: `${cached()}<s1/>` });
    const slow = get('/', withHeaders({ 'x-stall': '1' }));
    expect((await get('/')).bytes).toHaveLength(64 * 16384);
    expect(calls).toHaveLength(1);
    stalled.end();
    await slow;
  });

  test('do not include a request that a retry brings back', async () => {
    const handle = (request) => {
      if (request.locals.again) return next();
      request.locals.again = true;
      return { kind: 'retry-with', request };
    };
    fakeClock(['setTimeout', 'clearTimeout']);
    const { bodies } = await counting({ steps: [{ handle }], host: cached('<s1/><s0/>') });
    expect(await bodies('/', '/')).toBe('1 1');
  });
});

describe('invalidation', () => {
  test.each(['POST', 'PUT', 'PATCH', 'DELETE'])('%s drops every variant of its URL, and no other', async (method) => {
    const { bodies } = await counting({ make: () => withHeaders({ vary: 'x-a' }) });
    const stored = ['/', withHeaders({ 'x-a': '1' }), '/other'];
    expect(await bodies(...stored, { method }, ...stored)).toBe('1 2 3 4 5 6 3');
  });

  test('a failure, OPTIONS and HEAD drop nothing', async () => {
    const { bodies } = await counting({ make: ({ method }) => (method === 'POST' ? { status: 403 } : {}) });
    expect(await bodies('/', POST, { method: 'OPTIONS' }, { method: 'HEAD' }, '/')).toBe('1 2 3  1');
  });

  test.each([
    ['after the cache', `${cached('<s1/>')}<s2/>`],
    ['before the cache', `<s2/>${cached('<s1/>')}`],
    ['that ends the chain', cached('<s3/><s1/>')],
    ['with other settings', `<s4/>${cached('<s2/><s1/>')}`],
  ])('a POST counts that is answered by a step %s', async (_, host) => {
    let version = 0;
    const onPost = (answer) => ({ handle: (request) => (request.method === 'POST' ? answer(request) : next()) });
    const steps = [
      { handle: ({ method }) => (method === 'GET' ? found({ body: String(++version) }) : next()) },
      onPost(() => found({ body: 'done' })),
      onPost(() => foundStop({ body: 'done' })),
      onPost((request) => continueWith(request.with({ settings: { ...request.settings } }))),
    ];
    expect(await (await counting({ steps, host })).bodies('/', '/', POST, '/')).toBe('1 1 done 2');
  });

  test('a POST that a rule inside refuses drops nothing', async () => {
    const handle = ({ method }) => (method === 'POST' ? stopAll(403) : next());
    const { bodies } = await counting({ steps: [{ handle }], host: cached('<s1/><s0/>') });
    await bodies('/', POST);
    expect(await bodies('/')).toBe('1');
  });

  test('a response that was under way during the change is not stored', async () => {
    const { open, opened } = gate();
    const { get, bodies } = await counting({ make: (_, number) => (number === 1 ? opened : {}) });
    const early = get('/');
    await get('/', POST);
    open();
    expect((await early).body).toBe('1');
    expect(await bodies('/')).toBe('3');
  });

  test('cachemod:forget takes a path with a space, and says what is wrong with its arguments', async () => {
    let context;
    const spy = {
      name: 'spy',
      setup(_, given) {
        context = given;
      },
    };
    const errors = [];
    const xml = `<ocsigen><server><extension name="cachemod"/><extension name="redirectmod"/>
      <host>${cached('<redirect suburl=".*" dest="/"/>')}</host></server></ocsigen>`;
    const log = (channel, line) => channel === 'errors' && errors.push(JSON.parse(line).err.message);
    const server = await createServer({ xml, extensions: [spy], log });
    onTestFinished(() => server.close());
    const isHit = async () => 'age' in (await server.inject('http://example.org/a%20b')).headers;
    expect([await isHit(), await isHit()]).toEqual([false, true]);
    await context.broadcast('cachemod:forget', '0', 'http://example.org/a', 'b');
    expect(await isHit()).toBe(false);
    await context.broadcast('cachemod:forget', '0', '/news');
    await context.broadcast('cachemod:forget', '1', 'http://example.org/');
    expect(errors).toEqual([
      '"/news" is not a URL such as http://example.org/news',
      '"1" is not the number of a <cache>; the file has 1, from 0',
    ]);
  });

  test('a POST, clearcache and cachemod:forget reach every worker', async () => {
    const { workers, say, port } = await twoWorkers({
      loads: ['cachemod'],
      host: cached('<app module="app.mjs"/>', 'ttl="600"'),
      files: { 'app.mjs': 'export default () => new Response(String(Math.random()));' },
    });
    const pages = () => Promise.all(workers.map(async (get) => (await get('/')).body));
    const expectAllNew = async (old) => expect((await pages()).filter((page) => old.includes(page))).toEqual([]);
    const first = await pages();
    expect(await pages()).toEqual(first);
    await workers[0]('/', POST);
    await expectAllNew(first);
    for (const command of ['clearcache', `cachemod:forget 0 http://127.0.0.1:${port}/`]) {
      const old = await pages();
      say(command);
      await eventually(() => expectAllNew(old));
    }
  });
});

describe('conditions and ranges', () => {
  const LAST_MODIFIED = 'Mon, 01 Jan 2024 00:00:00 GMT';
  const make = () => ({
    headers: { etag: '"v"', 'last-modified': LAST_MODIFIED },
    body: (async function* () {
      yield await turn('01234');
      yield await turn('56789');
    })(),
  });

  test.each([
    [withHeaders({ 'if-none-match': '"v"' }), { status: 304, body: '' }],
    [withHeaders({ 'if-modified-since': LAST_MODIFIED }), { status: 304 }],
    [withHeaders({ 'if-match': '"old"' }), { status: 412 }],
    [withHeaders({ range: 'bytes=2-4' }), { status: 206, body: '234' }],
    [withHeaders({ range: 'bytes=2-4', 'if-range': '"old"' }), { status: 200, body: '0123456789' }],
    [withHeaders({ range: 'bytes=20-' }), { status: 416 }],
    [{ method: 'HEAD' }, { body: '', headers: { 'content-length': '10' } }],
  ])('%j is answered from the cache, which it leaves whole', async (request, expected) => {
    const { get, calls } = await counting({ make });
    await get('/');
    expect(await get('/', request)).toMatchObject(expected);
    expect((await get('/')).body).toBe('0123456789');
    expect(calls).toHaveLength(1);
  });

  test('a conditional miss fetches and stores the whole response, and gets its 304', async () => {
    const { get, calls } = await counting({ make });
    expect((await get('/', withHeaders({ 'if-none-match': '"v"' }))).status).toBe(304);
    expect((await get('/')).body).toBe('0123456789');
    expect(calls.map(({ headers }) => headers['if-none-match'])).toEqual([undefined]);
  });

  test('a range or a HEAD that misses stores nothing', async () => {
    const { bodies } = await counting();
    expect(await bodies(withHeaders({ range: 'bytes=0-' }), { method: 'HEAD' }, '/', '/')).toBe('1  3 3');
  });

  test('compressed and plain bodies are variants, and a range is of the plain one', async () => {
    const { get, calls } = await counting({ host: cached('<s0/><deflate compress="allbut"/>') });
    const gzip = { 'accept-encoding': 'gzip' };
    for (let round = 0; round < 2; round++) {
      expect(String(gunzipSync((await get('/', withHeaders(gzip))).bytes))).toBe('1');
      expect((await get('/')).body).toBe('2');
    }
    expect(calls).toHaveLength(2);
    expect(await get('/', withHeaders({ ...gzip, range: 'bytes=0-' }))).toMatchObject({ status: 206, body: '3' });
  });

  test.each([{}, { 'if-none-match': '"v"' }])('a rewrite inside ends with the cache, given %j', async (headers) => {
    const host = `${cached('<rewrite regexp="a" url="b" continue="true"/>')}<s0/>`;
    const { bodies } = await counting({ make: ({ path }) => ({ body: path }), host });
    expect(await bodies({ url: '/a', headers })).toBe('/a');
  });
});

describe('the bound in bytes', () => {
  const sized = (make) => counting({ make, host: cached('<s0/>', 'ttl="600" size="100kB"') });

  test.each([
    ['bodies', 10_000, (n) => `/${n}`],
    ['URLs', 0, (n) => `/${n}?${'q'.repeat(5000)}`],
  ])('counts %s, and evicts what was used longest ago', async (_, length, urlOf) => {
    const { get, calls } = await sized(() => ({ body: Buffer.alloc(length) }));
    for (let n = 1; n < 200; n++) {
      await get(urlOf(0));
      await get(urlOf(n));
    }
    expect(calls).toHaveLength(200);
    let kept = 0;
    while ((await get(urlOf(199 - kept), { method: 'HEAD' })).headers.age !== undefined) kept += 1;
    expect(kept).toBeGreaterThan(0);
    expect(kept + 1).toBeLessThanOrEqual(10);
  });

  test('makes room for a variant among those of its own URL', async () => {
    const { get, calls } = await sized(() => ({ headers: { vary: 'x-a' }, body: Buffer.alloc(20_000) }));
    for (let n = 0; n < 40; n++) await get('/', withHeaders({ 'x-a': String(n >> 1) }));
    expect(calls).toHaveLength(20);
  });

  test.each([(bytes) => bytes, (bytes) => Readable.from([bytes.subarray(0, 20_000), bytes.subarray(20_000)])])(
    'passes a body of over a quarter of it on whole, and gets its room back',
    async (wrap) => {
      const bytes = randomBytes(25_001);
      const { get, calls } = await sized(({ path }) => ({ body: wrap(path === '/' ? bytes : bytes.subarray(1)) }));
      for (let n = 0; n < 5; n++) expect((await get('/')).bytes.equals(bytes)).toBe(true);
      await get('/fits');
      await get('/fits');
      expect(calls).toHaveLength(6);
    },
  );

  test('keeps no file that is open on disk', async () => {
    const files = { 'www/large': randomBytes(300_000), 'www/small': 'small', 'www/small.gz': randomBytes(300_000) };
    const { get } = await counting({ host: cached('<static dir="@ROOT@/www" precompressed="true"/>'), files });
    for (const url of ['/large', '/large', '/small', '/small']) {
      expect((await get(url, withHeaders({ 'accept-encoding': 'gzip' }))).bytes).toHaveLength(300_000);
    }
  });
});

test.each([
  [cached(WWW, 'size="0"'), '"size" must be a number of bytes above 0'],
  [cached(WWW, 'size="infinity"'), '"size" must be a number of bytes above 0'],
  [cached(`<site path="a">${cached(WWW)}</site>`), 'cannot stand inside another'],
  ['<cache ttl="60"/>', 'holds no steps'],
])('%s is refused', async (host, message) => {
  expect(await refusal({ loads, host })).toContain(message);
});

test.each([
  [[], 'stored for 60 s'],
  [['-H', 'Cookie: a=b'], 'not stored: the request has credentials'],
])('explain %j says whether the response is stored', async (flags, reason) => {
  const parts = { loads, host: cached('<static dir="www"/>'), files: { 'www/a': 'a' } };
  expect(await explained(parts, '/a', ...flags)).toContain(reason);
});
