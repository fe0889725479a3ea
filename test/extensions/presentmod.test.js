import { brotliCompressSync, gunzipSync, gzipSync } from 'node:zlib';
import { HttpError, next, stopAll } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { freshness, writeFiles } from '../support/files.js';
import { site } from '../support/site.js';
import { explained } from './explained.js';

const loads = ['staticmod', 'presentmod', 'deflatemod', 'outputfilter', 'extendconfiguration', 'cachemod'];
const WWW = '<static dir="@ROOT@/www" precompressed="true"/>';
const PRESENT = '<present templates="@ROOT@/templates"/>';
const DEFLATE = '<deflate compress="allbut"/>';
const GZIP = { 'accept-encoding': 'gzip' };
const TEMPLATES = { 'templates/base': 'a note\n$[head]\n<h1>\n$[foot]\r\n', 'templates/dark': '$[head]\n<h2>' };

const serve = (files, parts) => site({ loads, host: WWW + PRESENT, files: { ...TEMPLATES, ...files }, ...parts });

/** The response for a file with this content, and the first error that it logs. */
async function presented(content, { files, request, ...parts } = {}) {
  const { get, logs } = await serve({ 'www/p.html': content, ...files }, parts);
  return { ...(await get('/p.html', request)), error: logs[0]?.err?.message };
}

const textOf = ({ headers, bytes }) => String(headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes);

describe('the first line', () => {
  test.each(['!> download\nbody', '!>download\r\nbody', '!> download\rbody', '\ufeff!>\tdownload&>nonce \nbody'])(
    'of %j is removed',
    async (content) => expect(await presented(content)).toMatchObject({ status: 200, body: 'body' }),
  );

  test.each(['', '!', ' !> hide', '\n!> hide'])('of %j is ordinary text', async (content) => {
    expect(await presented(content)).toMatchObject({ status: 200, body: content });
  });

  test.each([
    ['!> hied', 'no presenter "hied"'],
    ['!> constructor', 'no presenter "constructor"'],
    ['!>', 'a name is missing'],
    ['!> download &>', 'a name is missing'],
    ['!> download hide', 'is "&>" missing before "hide"'],
    ['!> nonce allow-ips 192.0.2.1', 'is "&>" missing before "allow-ips"'],
    ['!> allow-ips', 'needs an address'],
    ['!> allow-ips 127.0.0.1 office', 'got "office"'],
    ['!> cache', 'cache needs'],
    ['!> cache server:changing', 'not "server:changing"'],
    [`!> download${' '.repeat(5000)}&> hide`, 'longer than 4096'],
    [`!> ${'download &> '.repeat(16)}hide`, 'more than 16'],
  ])('with fault %# gives 500, and the log names the file and the cause', async (line, cause) => {
    const { status, body, error } = await presented(`${line}\nSECRET`);
    expect([status, body.includes('SECRET')]).toEqual([500, false]);
    expect(error).toMatch(/^\S+www\/p\.html: /);
    expect(error).toContain(cause);
  });

  test('in UTF-16 gives 500', async () => {
    const little = Buffer.from('\ufeff!> hide\nSECRET', 'utf16le');
    for (const content of [little, Buffer.from(little).swap16()]) {
      expect(await presented(content)).toMatchObject({ status: 500, error: expect.stringContaining('UTF-16') });
    }
  });

  test('counts in a large file, up to a limit, and other large files pass', async () => {
    const [large, huge] = ['x'.repeat(300_000), 'x'.repeat(4 * 1024 * 1024)];
    expect((await presented(`!> download\n${large}`)).bytes).toHaveLength(large.length);
    expect((await presented(`!> hide\n${large}`)).status).toBe(404);
    expect((await presented(`!> hide\n${huge}`)).status).toBe(500);
    expect((await presented(`${huge}x`)).bytes).toHaveLength(huge.length + 1);
  });

  test('counts in an index and in an error page, which keeps its status', async () => {
    const files = { 'www/index.html': '!> hide\nSECRET', 'error.html': '!> tmpl base\n$[head]sorry' };
    const { get } = await serve(files, { host: `${WWW}<static code="404" dest="@ROOT@/error.html"/>${PRESENT}` });
    expect((await get('/')).body).not.toContain('SECRET');
    expect(await get('/missing')).toMatchObject({ status: 404, body: '<h1>sorry' });
  });
});

describe.each([
  ['alone', WWW + PRESENT],
  ['after <deflate>', WWW + DEFLATE + PRESENT],
  ['before <deflate>', WWW + PRESENT + DEFLATE],
  ['after <cache>', `<cache ttl="60">${WWW}${DEFLATE}</cache>${PRESENT}`],
  ['inside <cache>', `<cache ttl="60">${WWW}${PRESENT}${DEFLATE}</cache>`],
  ['twice', WWW + PRESENT + PRESENT],
])('<present> %s', (_, host) => {
  const SOURCES = {
    hidden: '!> hide\nSECRET',
    office: '!> allow-ips 192.0.2.0/24\nSECRET',
    page: '!> tmpl base\n$[head]text',
  };
  const files = {
    ...Object.fromEntries(Object.entries(SOURCES).map(([name, text]) => [`www/${name}`, text])),
    ...Object.fromEntries(Object.entries(SOURCES).map(([name, text]) => [`www/${name}.gz`, gzipSync(text)])),
    'www/hidden.br': brotliCompressSync(SOURCES.hidden),
    'www/plain': 'plain',
    'www/plain.gz': gzipSync('plain'),
    'www/lone.gz': gzipSync('lone'),
  };

  test('gives no sign of a refused file, however it is asked for', async () => {
    const { get } = await serve(files, { host });
    const missing = await get('/missing');
    expect((await get('/office', { remoteAddress: '192.0.2.1' })).body).toBe('SECRET');
    const ways = [{}, GZIP, { 'accept-encoding': 'br' }, { range: 'bytes=8-' }, { range: 'bytes=99-' }];
    ways.push({ 'if-none-match': '*' }, { 'if-match': '"x"' }, { 'if-modified-since': new Date().toUTCString() });
    for (const url of ['/hidden', '/office', '/hidden.gz', '/hidden.br', '/office.gz', '/page.gz']) {
      for (const headers of ways) {
        expect(await get(url, { headers }), url).toEqual(missing);
        expect((await get(url, { headers, method: 'HEAD' })).headers, url).toEqual(missing.headers);
      }
    }
  });

  test('applies ranges, HEAD, conditions and compression to the page, not its source', async () => {
    const { get } = await serve(files, { host });
    const { etag } = (await get('/page')).headers;
    for (let round = 0; round < 2; round++) {
      expect(textOf(await get('/page', { headers: GZIP }))).toBe('<h1>text');
      const part = await get('/page', { headers: { range: 'bytes=0-3', ...GZIP } });
      expect(part).toMatchObject({ status: 206, body: '<h1>', headers: { 'content-range': 'bytes 0-3/8' } });
      expect((await get('/page', { method: 'HEAD' })).headers['content-length']).toBe('8');
      expect((await get('/page', { headers: { 'if-none-match': etag } })).status).toBe(304);
    }
  });

  test('leaves other compressed files alone', async () => {
    const { get } = await serve(files, { host });
    expect((await get('/plain', { headers: GZIP })).bytes).toEqual(files['www/plain.gz']);
    for (const name of ['plain.gz', 'lone.gz']) expect((await get(`/${name}`)).bytes).toEqual(files[`www/${name}`]);
  });
});

describe('tmpl', () => {
  test.each([
    ['!> tmpl base\n$[head]é$[foot]', '<h1>é'],
    ['!> tmpl base dark\n$[head]', '<h2>'],
    ['!> tmpl dark base\n\\$[head] $[not a name] $&', '$[head] $[not a name] $&'],
    ['!> tmpl inner\n$[a]', 'x $[a] $&'],
  ])('fills %j', async (content, body) => {
    const files = { 'templates/inner': '$[a]\nx $[a] $&\n' };
    expect(await presented(content, { files })).toMatchObject({ status: 200, body });
  });

  test.each([
    ['tmpl ../outside', 'is outside'],
    ['tmpl sub/../../outside', 'is outside'],
    ['tmpl @ROOT@/outside', 'is outside'],
    ['tmpl %2e%2e/outside', 'is missing'],
    ['tmpl link', 'is missing'],
    ['tmpl up/outside', 'is missing'],
    ['tmpl base\0', 'is missing'],
    ['tmpl sub', 'is missing'],
    ['tmpl', 'takes 1 to 16'],
    ['tmpl base', 'no template has the section $[key]'],
  ])('refuses %j', async (line, cause) => {
    const links = { 'templates/link': { link: '../outside' }, 'templates/up': { link: '..' } };
    const files = { outside: '$[key]\nSECRET', 'templates/sub/': '', ...links };
    const host = `<followsymlinks value="never"/>${WWW}${PRESENT}`;
    const response = await presented(`!> ${line}\n$[key]`, { files, host });
    expect(response).toMatchObject({ status: 500, error: expect.stringContaining(cause) });
  });

  test('cannot blow a page up', async () => {
    const files = { 'templates/big': `$[a]\n${'x'.repeat(200_000)}` };
    expect((await presented(`!> tmpl big\n${'$[a]'.repeat(1000)}`, { files })).error).toContain('more than 4 MiB');
    expect((await presented(`!> tmpl base\n${'$[foot]'.repeat(10_001)}`)).error).toContain('more than 10000 places');
  });

  test("shows a template's edit, under a new ETag and with no date to revalidate by", async () => {
    const { get, root } = await serve({ 'www/p': '!> tmpl dark\n$[head]' });
    const { headers } = await get('/p');
    expect(headers['last-modified']).toBeUndefined();
    writeFiles(root, { 'templates/dark': '$[head]\n<h3>' });
    await freshness();
    expect(await get('/p', { headers: { 'if-none-match': headers.etag } })).toMatchObject({
      status: 200,
      body: '<h3>',
    });
  });

  test('needs a folder', async () => {
    expect((await presented('!> tmpl base', { host: `${WWW}<present/>` })).error).toContain('"templates" attribute');
    expect(await refusal({ loads, host: '<present templates=""/>' })).toContain('"templates" is empty');
    const { logs } = await site({ loads, host: PRESENT });
    expect(logs[0].msg).toContain('templates is not a folder');
  });
});

describe('headers', () => {
  const setting = (name, value) => ({ host: `${WWW}<outputfilter header="${name}" dest="${value}"/>${PRESENT}` });

  test.each([
    ['cache client:none', 'no-store'],
    ['cache client:changing', 'max-age=120'],
    ['cache client:full', 'max-age=604800, immutable'],
    ['cache client:030s server:none', 'max-age=30'],
    ['allow-ips 127.0.0.1', 'private, max-age=9'],
    ['allow-ips ::1 127.0.0.0/8 &> cache client:5s', 'private, max-age=5'],
    ['nonce', 'private, no-store'],
  ])('%s sets Cache-Control', async (line, expected) => {
    const { headers } = await presented(`!> ${line}\n`, setting('cache-control', 'public, s-maxage=9, max-age=9'));
    expect(headers['cache-control']).toBe(expected);
  });

  test.each([
    ['full', 'old'],
    ['60s', 'old'],
    ['none', 'new'],
  ])('cache server:%s decides for <cache>', async (word, body) => {
    const page = (text) => ({ 'www/p': `!> cache client:none server:${word}\n${text}` });
    const { get, root } = await serve(page('old'), { host: `<cache ttl="60">${WWW}${PRESENT}</cache>` });
    await get('/p');
    writeFiles(root, page('new'));
    await freshness();
    expect((await get('/p')).body).toBe(body);
  });

  test("download keeps a file's name as text", async () => {
    const { get } = await serve({ 'www/a"\né(.txt': '!> download\n' });
    expect((await get('/a%22%0A%C3%A9(.txt')).headers['content-disposition']).toBe(
      `attachment; filename="a___(.txt"; filename*=UTF-8''a%22%0A%C3%A9%28.txt`,
    );
  });

  test('nonce fills empty attributes alone, anew and whole for each request', async () => {
    const { get } = await serve({ 'www/p': `!> nonce\né<a nonce=""><b nonce=''><c nonce="x" data-nonce="">` });
    const { body, headers, status } = await get('/p', { headers: { range: 'bytes=0-3' } });
    const [, value] = /^script-src 'nonce-(.{24})'; /.exec(headers['content-security-policy']);
    expect(body).toBe(`é<a nonce="${value}"><b nonce="${value}"><c nonce="x" data-nonce="">`);
    expect([status, headers.etag]).toEqual([200, undefined]);
    expect((await get('/p')).body).not.toContain(value);
  });

  test.each([
    ["default-src 'none'", 'default-src N'],
    ["img-src *; script-src 'self'; style-src 'self'", "img-src *; script-src N 'self'; style-src N 'self'"],
    ["script-src-attr 'none'", "script-src N; script-src-attr 'none'"],
    ["script-src a; style-src 'unsafe-inline'", "script-src N a; style-src 'unsafe-inline'"],
    ['script-src a, script-src b', 'script-src N a, script-src N b'],
  ])('nonce adds itself to the policy %s', async (policy, expected) => {
    const { headers } = await presented('!> nonce\n', setting('content-security-policy', policy));
    expect(headers['content-security-policy'].replace(/'nonce-.{24}'/g, 'N')).toBe(expected);
  });
});

describe("other extensions' presenters", () => {
  const providing = (provides) => ({ extensions: [{ name: 'mine', provides }] });
  const wrap = async (page, args) => {
    page.body = Buffer.from(`${args.join('+')}(${page.body})`);
  };

  test("run by name, in the line's order, after those of the suffix", async () => {
    const files = { 'www/a.md': '!> wrap a b &> wrap c\nx', 'www/b.MD': 'x', 'www/c.md': '!> hide\nx', 'www/md': 'x' };
    const { get } = await serve(
      { ...files, 'www/b.MD.gz': gzipSync('x') },
      providing({ presenters: { wrap }, filePresenters: { '.md': wrap } }),
    );
    expect((await get('/a.md')).body).toBe('c(a+b((x)))');
    expect((await get('/b.MD', { headers: GZIP })).body).toBe('(x)');
    expect((await get('/md')).body).toBe('x');
    for (const url of ['/c.md', '/b.MD.gz']) expect((await get(url)).status).toBe(404);
  });

  test.each([
    ['refuses', () => stopAll(402), 402, undefined],
    ['throws an HttpError', () => Promise.reject(new HttpError(410)), 410, undefined],
    ['throws', () => Promise.reject(new Error('oops')), 500, 'p.html: oops'],
    ['answers next', () => next(), 500, 'mine must return nothing'],
    ['leaves text as the body', (page) => void Object.assign(page, { body: 'x' }), 500, 'mine must leave a Buffer'],
  ])('one that %s sends no source', async (_, mine, status, cause) => {
    const response = await presented('!> mine\nSECRET', providing({ presenters: { mine } }));
    expect(response).toMatchObject({ status, error: cause && expect.stringContaining(cause) });
    expect(response.body).not.toContain('SECRET');
  });
});

test('explain names the presenters and why one refuses', async () => {
  const files = { 'www/a': '!> download &> allow-ips 192.0.2.0/24\n' };
  expect(await explained({ loads, host: '<static dir="www"/><present/>', files }, '/a')).toMatch(
    /presents with download, allow-ips\s+127\.0\.0\.1 is not in 192\.0\.2\.0\/24\s+=> 404/,
  );
});
