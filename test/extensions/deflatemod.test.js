import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { PassThrough, Readable } from 'node:stream';
import zlib from 'node:zlib';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { eventually, ozoned } from '../support/command.js';
import { freshness, tempTree, writeFiles } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const TEXT = 'Some words that come again and again. '.repeat(100);
const ALL = '<deflate compress="allbut"/>';
const WWW = '<static dir="@ROOT@"/>';
const DECODERS = {
  br: zlib.createBrotliDecompress,
  gzip: zlib.createGunzip,
  deflate: zlib.createInflate,
  ...(zlib.createZstdDecompress && { zstd: zlib.createZstdDecompress }),
};
const accepting = (coding, more) => ({ headers: { 'accept-encoding': coding, ...more } });
const GZIP = accepting('gzip');

async function decoded({ headers, bytes }) {
  const decoder = DECODERS[headers['content-encoding']];
  return String(decoder ? Buffer.concat(await decoder().end(bytes).toArray()) : bytes);
}

const serving = (host, files, more) =>
  site({ loads: ['deflatemod', 'staticmod', 'presentmod', 'userconf'], host, files, ...more });

/** A site whose every response comes from `respond`. */
function answering(respond, rule = ALL) {
  const page = { create: () => ({ handle: (request) => ({ kind: 'found', response: respond(request) }) }) };
  return serving(`<page/>${rule}`, {}, { extensions: [{ name: 'probe', tags: { page } }] });
}

/** Gives a function that lists the gzip compressors made from now on. */
function watchCompressors() {
  const spy = vi.spyOn(zlib, 'createGzip');
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.results.map(({ value }) => value);
}

describe('negotiation', () => {
  test.each([
    [undefined, undefined],
    ['', undefined],
    ['GZIP', 'gzip'],
    ['deflate', 'deflate'],
    ['deflate, gzip', 'gzip'],
    ['*', 'br'],
    ['br;q=0.5, gzip;q=0.6', 'gzip'],
    ['gzip;q=0.1', 'gzip'],
    ['*, br;q=0, zstd;q=0', 'gzip'],
    ['gzip;q=0.5, identity', undefined],
    ['compress, *;q=0', undefined],
    ['zstd', DECODERS.zstd && 'zstd'],
  ])('Accept-Encoding: %s gives %s, with Vary', async (header, coding) => {
    const { get } = await serving(WWW + ALL, { 'a.txt': TEXT });
    const response = await get('/a.txt', accepting(header));
    expect([response.headers['content-encoding'], response.headers.vary]).toEqual([coding, 'Accept-Encoding']);
    expect([await decoded(response), response.headers['content-length']]).toEqual([TEXT, `${response.bytes.length}`]);
  });

  test('each coding has an ETag of its own, which earns 304 for that coding alone', async () => {
    const { get } = await serving(WWW + ALL, { 'a.txt': TEXT });
    const codings = ['identity', 'gzip', 'br'];
    for (const first of codings) {
      const { etag } = (await get('/a.txt', accepting(first))).headers;
      for (const second of codings) {
        const again = await get('/a.txt', accepting(second, { 'if-none-match': etag }));
        expect([again.status, again.headers.vary]).toEqual([first === second ? 304 : 200, 'Accept-Encoding']);
      }
    }
  });

  test('HEAD has the headers of GET', async () => {
    const { get } = await serving(WWW + ALL, { 'a.txt': TEXT });
    const head = await get('/a.txt', { ...GZIP, method: 'HEAD' });
    expect([head.body, head.headers]).toEqual(['', (await get('/a.txt', GZIP)).headers]);
  });

  test('a weak ETag stays weak, Vary is added to, and digests of the plain body go', async () => {
    const digests = { 'content-digest': 'sha-256=:x:', 'repr-digest': 'sha-256=:x:', digest: 'x', 'content-md5': 'x' };
    const { get } = await answering(() => ({ body: TEXT, headers: { etag: 'W/"v"', vary: 'Cookie', ...digests } }));
    const { headers } = await get('/', GZIP);
    expect(headers).toMatchObject({ etag: 'W/"v-gzip"', vary: 'Cookie, Accept-Encoding' });
    expect(Object.keys(digests).filter((name) => name in headers)).toEqual([]);
  });

  test('a range is of the plain body, and is not joined to a compressed start', async () => {
    const { get } = await serving(WWW + ALL, { 'a.txt': TEXT });
    const { etag } = (await get('/a.txt', GZIP)).headers;
    const part = (more) => get('/a.txt', accepting('gzip', { range: 'bytes=5-9', ...more }));
    expect(await part()).toMatchObject({ status: 206, body: 'words' });
    expect(await part({ 'if-range': etag })).toMatchObject({ status: 200, body: TEXT });
  });

  test.each([
    ['is encoded', { body: TEXT, headers: { 'content-encoding': 'br' } }],
    ['says no-transform', { body: TEXT, headers: { 'cache-control': ['public', 'No-Transform'] } }],
    ['is a range', { status: 206, body: TEXT, headers: { 'content-range': 'bytes 0-3799/9999' } }],
    ['is empty', { body: '', headers: {} }],
  ])('a response that %s is left alone', async (_, response) => {
    const { get } = await answering(() => response);
    const { body, headers } = await get('/', GZIP);
    expect([body, headers['content-encoding']]).toEqual([response.body, response.headers['content-encoding']]);
  });

  test.each([
    ['<type>Text/HTML</type>', 'TEXT/html ; charset=x', 'text/htmlx'],
    ['<type>*/json</type>', 'application/json', 'application/ld+json'],
    ['<type>text/*</type>', 'text/css', 'texts/css'],
  ])('%s takes in %s and not %s', async (rule, inside, outside) => {
    const respond = ({ params }) => ({ body: TEXT, headers: { 'content-type': params.get('type') } });
    const { get } = await answering(respond, `<deflate compress="only">${rule}</deflate>`);
    const coding = async (type) => (await get(`/?${new URLSearchParams({ type })}`, GZIP)).headers['content-encoding'];
    expect([await coding(inside), await coding(outside)]).toEqual(['gzip', undefined]);
  });
});

describe('a file', () => {
  test.each([
    ['small', 1],
    ['large', 100],
  ])('that is %s is compressed once per version', async (_, times) => {
    const made = watchCompressors();
    const { get, root } = await serving(WWW + ALL, { 'a.txt': `1${TEXT}`.repeat(times) });
    const read = async () => decoded(await get('/a.txt', GZIP));
    const bodies = [...(await Promise.all([read(), read(), read()])), await read()];
    expect([new Set(bodies), made().length]).toEqual([new Set([`1${TEXT}`.repeat(times)]), 1]);
    writeFiles(root, { 'a.txt': `2${TEXT}`.repeat(times) });
    await freshness();
    expect([await read(), (await read())[0], made().length]).toEqual([`2${TEXT}`.repeat(times), '2', 2]);
  });

  test.each([`<present/>${ALL}`, `${ALL}<present/>`, `${ALL}<present/>${ALL}`])(
    'has a new nonce each time under %s, even once its raw text is in the cache',
    async (rules) => {
      const files = { 'a.html': `!> nonce\n<script nonce="">1</script>${TEXT}` };
      const { get } = await serving(`<site path="raw">${WWW}${ALL}<stop/></site>${WWW}${rules}`, files, {
        loads: ['deflatemod', 'staticmod', 'presentmod', 'accesscontrol'],
      });
      expect(await decoded(await get('/raw/a.html', GZIP))).toBe(files['a.html']);
      const nonces = new Set();
      for (const response of [await get('/a.html', GZIP), await get('/a.html', GZIP)]) {
        const [, nonce] = /^<script nonce="([^"]+)">/.exec(await decoded(response));
        expect(response.headers['content-security-policy']).toContain(nonce);
        nonces.add(nonce);
      }
      expect(nonces.size).toBe(2);
    },
  );

  test('is not taken from the cache when a filter has replaced the body and kept all else', async () => {
    const filter = ({ query }, response) => ({
      kind: 'found',
      response: { ...response, body: query || response.body },
    });
    const extensions = [{ name: 'probe', tags: { swap: { create: () => ({ filter }) } } }];
    const { get } = await serving(`${WWW}<swap/>${ALL}`, { 'a.txt': TEXT }, { extensions });
    for (const query of ['one', '', 'two'])
      expect(await decoded(await get(`/a.txt?${query}`, GZIP))).toBe(query || TEXT);
  });

  test('above 16 MiB is sent as a stream', async () => {
    const size = 16 * 1024 * 1024 + 1;
    const { get } = await serving(WWW + ALL, { big: Buffer.alloc(size) });
    const { headers, bytes } = await get('/big', GZIP);
    expect([headers['content-length'], zlib.gunzipSync(bytes).length]).toEqual([undefined, size]);
  });
});

describe('large bodies that wait for their turn', () => {
  /** A file whose content comes only once `release` is called. */
  function heldFiles() {
    const held = { opened: [] };
    const gate = new Promise((resolve) => {
      held.release = resolve;
    });
    onTestFinished(held.release);
    const bytes = randomBytes(300_000);
    held.respond = ({ path }) => {
      const stream = () => {
        held.opened.push(path);
        return Readable.from([gate.then(() => bytes)]);
      };
      return { body: path === '/small' ? TEXT : { path, size: bytes.length, etag: '"v"', stream } };
    };
    return held;
  }

  test('do not hold up a small one', async () => {
    const held = heldFiles();
    const { get } = await answering(held.respond);
    const large = ['/1', '/2', '/3', '/4'].map((url) => get(url, GZIP));
    let small;
    void get('/small', GZIP).then((response) => {
      small = response;
    });
    await eventually(() => expect(small?.status).toBe(200));
    held.release();
    expect((await Promise.all(large)).map(({ status }) => status)).toEqual([200, 200, 200, 200]);
  });

  test('are dropped when their client leaves, unless another wants the same file', async () => {
    const held = heldFiles();
    const { get, logs } = await answering(held.respond);
    const client = new AbortController();
    const running = ['/1', '/2'].map((url) => get(url, GZIP));
    const leaving = ['/alone', '/shared'].map((url) => get(url, { ...GZIP, signal: client.signal }));
    const staying = get('/shared', GZIP);
    client.abort();
    await Promise.allSettled(leaving);
    held.release();
    await Promise.all(running);
    expect(zlib.gunzipSync((await staying).bytes)).toHaveLength(300_000);
    expect([held.opened, logs]).toEqual([['/1', '/2', '/shared'], []]);
  });
});

describe('a stream', () => {
  async function open(coding, headers) {
    const source = new PassThrough();
    const { listen } = await answering(() => ({ body: source, headers }));
    const request = http.get({ host: '127.0.0.1', port: await listen(), agent: false, ...accepting(coding) });
    onTestFinished(() => request.destroy());
    const [response] = await once(request, 'response');
    expect(response.headers['content-encoding']).toBe(coding);
    return { source, response };
  }

  test.each(Object.keys(DECODERS))(
    'in %s delivers its headers and each chunk before the next exists',
    async (coding) => {
      const { source, response } = await open(coding);
      const chunks = response.pipe(DECODERS[coding]())[Symbol.asyncIterator]();
      for (const event of ['data: 1\n\n', 'x', 'data: 3\n\n']) {
        source.write(event);
        expect(String((await chunks.next()).value)).toBe(event);
      }
      source.end();
      expect((await chunks.next()).done).toBe(true);
    },
  );

  test.each([{}, { 'content-length': '9' }])(
    'with %j is freed, and its compressor, when the client leaves',
    async (headers) => {
      const made = watchCompressors();
      const { source, response } = await open('gzip', headers);
      source.write('start');
      await once(response, 'data');
      expect(made().map(({ destroyed }) => destroyed)).toEqual([false]);
      response.destroy();
      await eventually(() => expect([source.destroyed, made()[0].destroyed]).toEqual([true, true]));
    },
  );

  test.each([
    ['fails', (source) => source.destroy(new Error('cut off'))],
    ['ends short of its declared length', (source) => source.end('1234')],
    ['goes past its declared length', (source) => source.end('123456')],
  ])('that %s is visibly broken', async (_, finish) => {
    const { source, response } = await open('gzip', { 'content-length': '5' });
    finish(source);
    await expect(response.toArray()).rejects.toThrow('aborted');
  });

  test('of text that keeps to its declared length in bytes arrives whole', async () => {
    const { get } = await answering(() => ({ body: Readable.from(['é', 'a']), headers: { 'content-length': '3' } }));
    expect(await decoded(await get('/', GZIP))).toBe('éa');
  });
});

test('<compress level> sets the effort', async () => {
  const sizeAt = async (level) => {
    const server = `<extension name="deflatemod"><compress level="${level}"/><buffer size="64"/></extension>`;
    const { get } = await serving(WWW + ALL, { 'a.txt': TEXT }, { loads: ['staticmod'], server });
    return (await get('/a.txt', GZIP)).bytes.length;
  };
  expect(await sizeAt(0)).toBeGreaterThan(TEXT.length);
  expect(await sizeAt(9)).toBeLessThan(TEXT.length / 10);
});

test.each([
  ['<deflate><type>text/*</type></deflate>', /:6:2: <deflate> with a list needs the attribute "compress"/],
  ['<deflate compress="only"><type>html</type></deflate>', /:6:27: expected a type such as/],
  ['<deflate compress="only"><extension/></deflate>', /:6:27: expected the end of a URL/],
])('%s is refused', async (host, message) => {
  await expect(serving(host)).rejects.toThrow(message);
});

test('a user can compress, and a second <deflate> does not compress again', async () => {
  const user = '<userconf regexp="~ann/(.*)" conf="@ROOT@/own" prefix="~ann" url="\\1" localpath="@ROOT@"/>';
  const own = '<static dir="."/><deflate compress="only"><extension>.txt</extension></deflate>';
  for (const later of ['', ALL]) {
    const { get } = await serving(user + later, { own, 'a.txt': TEXT });
    expect(String(zlib.gunzipSync((await get('/~ann/a.txt?b', GZIP)).bytes))).toBe(TEXT);
  }
});

test('explain says why each <deflate> did what it did', async () => {
  const host = `${WWW}<deflate compress="only"/>\n${ALL}\n${ALL}`;
  const root = tempTree({ 'a.conf': configuration({ loads: ['staticmod', 'deflatemod'], host }), 'a.txt': TEXT });
  const { output } = await ozoned(['explain', '-c', 'a.conf', '/a.txt', '-H', 'Accept-Encoding: gzip'], root);
  expect(output).toMatch(
    /:6\n +the rules leave out text\/plain\n.*:7\n +compresses with gzip\n.*:8\n +the body is encoded/,
  );
});
