import fs from 'node:fs';
import { brotliCompressSync, gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { site } from '../support/site.js';

const loads = ['*'];
const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const MEMBER = { headers: { authorization: 'Basic YTpi' } };
const GZIP = { headers: { 'accept-encoding': 'gzip' } };

const guard = (regexp, step = LOGIN) => `<if><path regexp="${regexp}"/><then>${step}</then></if>`;
const named = (folder, names) => Object.fromEntries(names.map((name) => [`${folder}/${name}`, name]));

async function serve(host, files, server) {
  const made = await site({ loads, host, files, server });
  const outcome = async (url, options) => {
    const { status, body } = await made.get(url, options);
    return status === 200 ? body : status;
  };
  return { ...made, outcome, outcomes: (...urls) => Promise.all(urls.map((url) => outcome(url))) };
}

describe('extensions', () => {
  const CLEAN = '<static dir="@ROOT@/www" extensions="html, .htm"/>';
  const NAMES = ['index.html', 'blog.html', 'blog.txt', 'blog/post.html', 'docs/index.html', 'v1.2.html', '5%.html'];
  const files = named('www', [...NAMES, 'old.htm', 'both.htm', 'both.html', 'exact', 'exact.html']);

  test.each([
    ['/', 'index.html'],
    ['/blog?a=1', 'blog.html'],
    ['/blog.html', 'blog.html'],
    ['/blog.txt', 'blog.txt'],
    ['/blog/post', 'blog/post.html'],
    ['/blog/', 404],
    ['/docs', 301],
    ['/v1.2', 'v1.2.html'],
    ['/5%25', '5%.html'],
    ['/old', 'old.htm'],
    ['/both', 'both.html'],
    ['/exact', 'exact'],
    ['/none', 404],
  ])('%s gets %s', async (url, expected) => {
    expect(await (await serve(CLEAN, files)).outcome(url)).toBe(expected);
  });

  test.each(['blog\\.html', 'blog'])('a password on %s covers both URLs', async (regexp) => {
    const { outcome, outcomes } = await serve(guard(regexp) + CLEAN, files);
    expect(await outcomes('/blog', '/blog.html', '/blog/post')).toEqual([401, 401, 'blog/post.html']);
    expect([await outcome('/blog', MEMBER), await outcome('/blog.html', MEMBER)]).toEqual(['blog.html', 'blog.html']);
  });

  test('an allow-list of clean URLs admits them', async () => {
    const host = `<if><not><path regexp="blog"/></not><then><forbidden/></then></if>${CLEAN}`;
    expect(await (await serve(host, files)).outcomes('/blog', '/old')).toEqual(['blog.html', 403]);
  });

  test('a rule after the response holds when a compressed copy is sent', async () => {
    const refusing = guard('blog\\.html', '<iffound><forbidden/></iffound>');
    const host = CLEAN.replace('/>', ' precompressed="true"/>') + refusing;
    expect(await (await serve(host, { ...files, 'www/blog.html.gz': 'packed' })).outcome('/blog', GZIP)).toBe(403);
  });

  test('hiding rules see the whole name', async () => {
    const host = `<hidefile><extension ext="htm"/></hidefile><forbidfile><file file="blog.html"/></forbidfile>${CLEAN}`;
    expect(await (await serve(host, files)).outcomes('/old', '/blog')).toEqual([404, 403]);
  });

  test.each([
    [`${guard('blog\\.html')}<static dir="." extensions="html"/>`, 'blog'],
    [`${guard('bl[a-z]+')}<static dir="." extensions="html"/>`, 'blog.html'],
    [`<site path="alias"><static dir="." extensions="html"/></site>${guard('blog\\.html')}`, 'alias/blog'],
    [`<site path="alias">${guard('bl[a-z]+')}<static dir="." extensions="html"/></site>`, 'blog.html'],
  ])("in a user's file, %s covers %s", async (rules, path) => {
    const homes = { 'home/ann/.ocsigen': rules, ...named('home/ann/public_html', NAMES) };
    const { outcome } = await serve('<userdirs homes="@ROOT@/home"/>', homes);
    expect([await outcome(`/~ann/${path}`), await outcome(`/~ann/${path}`, MEMBER)]).toEqual([401, 'blog.html']);
  });

  test.each(['dir="." extensions=""', 'dir="." extensions="$uri.html"', 'regexp="a" dest="a" extensions="html"'])(
    '<static %s/> is refused',
    async (attributes) => {
      expect(await refusal({ loads, host: `<static ${attributes}/>` })).toMatch(/:6:\d+: .*"extensions"/);
    },
  );
});

describe('precompressed', () => {
  const PACKED = '<static dir="@ROOT@/www" precompressed="true"/>';
  const files = { 'www/a.js.gz': gzipSync('é = 1'), 'www/b.css.br': brotliCompressSync('b {}') };

  test.each([
    [999, undefined],
    [1000, 'gzip'],
  ])('a copy dated %d, of a file dated 1000.5, is sent as %s', async (time, encoding) => {
    const { get, root } = await serve(PACKED, { ...files, 'www/a.js': 'new' });
    fs.utimesSync(`${root}/www/a.js`, 1000.5, 1000.5);
    fs.utimesSync(`${root}/www/a.js.gz`, time, time);
    expect((await get('/a.js', GZIP)).headers['content-encoding']).toBe(encoding);
  });

  test('a copy without its file is sent as it is, or decompressed', async () => {
    const { get, outcome } = await serve(PACKED, files);
    const [packed, plain] = [await get('/a.js', GZIP), await get('/a.js')];
    const headers = { 'content-type': 'text/javascript; charset=utf-8', vary: 'Accept-Encoding' };
    expect(packed).toMatchObject({ bytes: files['www/a.js.gz'], headers: { ...headers, 'content-encoding': 'gzip' } });
    expect(plain).toMatchObject({ body: 'é = 1', headers });
    expect(plain.headers.etag).not.toBe(packed.headers.etag);
    expect(await outcome('/b.css', GZIP)).toBe('b {}');
  });

  test.each([
    ['<hidefile><extension ext="js"/></hidefile>', 404],
    ['<hidefile><extension ext="gz"/></hidefile>', 404],
    [guard('a\\.js\\.gz'), 401],
  ])('such a copy is subject to %s', async (rule, status) => {
    expect(await (await serve(rule + PACKED, files)).outcome('/a.js', GZIP)).toBe(status);
  });
});

describe('headers', () => {
  const WWW = '<static dir="@ROOT@/www"/>';

  test('cache takes units', async () => {
    const { get } = await serve('<static dir="@ROOT@/www" cache="1h30m"/>', { 'www/a': '' });
    expect((await get('/a')).headers['cache-control']).toBe('max-age=5400');
  });

  test('a file dated 1970 is validated by its tag alone', async () => {
    const { get, root } = await serve(WWW, { 'www/a': 'A' });
    fs.utimesSync(`${root}/www/a`, 1, 1);
    const { status, headers } = await get('/a', { headers: { 'if-modified-since': new Date(1000).toUTCString() } });
    expect([status, headers['last-modified']]).toEqual([200, undefined]);
    expect((await get('/a', { headers: { 'if-none-match': headers.etag } })).status).toBe(304);
  });

  test('mime.types may write an extension with a dot', async () => {
    const files = { types: 'model/x-a .one *.two', 'www/a.one': '', 'www/a.two': '' };
    const { get } = await serve(WWW, files, '<mimefile>@ROOT@/types</mimefile>');
    for (const url of ['/a.one', '/a.two']) expect((await get(url)).headers['content-type']).toBe('model/x-a');
  });

  test("<deflate> knows a type's old name", async () => {
    const host = `${WWW}<deflate compress="only"><type>application/javascript</type></deflate>`;
    const { get } = await serve(host, { 'www/a.js': 'a', 'www/a.css': 'a' });
    const encoding = async (url) => (await get(url, GZIP)).headers['content-encoding'];
    expect([await encoding('/a.js'), await encoding('/a.css')]).toEqual(['gzip', undefined]);
  });
});

test('a refused link is logged with the setting, once, and only so many are', async () => {
  const links = Array.from({ length: 30 }, (_, index) => `link${index}`);
  const files = { 'out/a': '', ...Object.fromEntries(links.map((name) => [`www/${name}`, { link: '../out' }])) };
  const { outcomes, logs } = await serve('<followsymlinks value="never"/><static dir="@ROOT@/www"/>', files);
  expect(await outcomes('/link0/a', '/link0/b')).toEqual([403, 403]);
  expect(logs).toMatchObject([{ msg: expect.stringMatching(/"link0" is a symbolic link.*followsymlinks is "never"/) }]);
  await outcomes(...links.map((name) => `/${name}/a`));
  expect(logs).toHaveLength(10);
});

test("a listing's heading links to each folder above", async () => {
  const { outcome } = await serve('<listdirs value="true"/><static dir="@ROOT@/www"/>', { 'www/<a>/b/': '' });
  const heading = '<h1>Index of <a href="../../">/</a><a href="../">&lt;a&gt;/</a>b/</h1>';
  expect(await outcome('/%3Ca%3E/b/')).toContain(heading);
});
