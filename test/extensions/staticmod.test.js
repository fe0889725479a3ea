import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { next } from 'ozoned';
import { describe, expect, onTestFinished, test } from 'vitest';
import { refusal, withSteps } from '../chain/steps.js';
import { connect, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { freshness, isRoot, writeFiles } from '../support/files.js';
import { site } from '../support/site.js';

const loads = ['staticmod', 'extendconfiguration'];
const WWW = '<static dir="@ROOT@/www"/>';
const LISTED = `<listdirs value="true"/>${WWW}`;
const ERROR_PAGE = '<static code="40." dest="@ROOT@/error.html"/>';
const FILES = { 'www/a.txt': 'A', 'www/d/index.html': 'index', 'www/empty/': '', 'error.html': 'sorry', secret: 'S' };
const JSON_PLEASE = { headers: { accept: 'application/json' } };

const serve = (host, files, parts) => site({ loads, host, files: { ...FILES, ...files }, ...parts });

describe('files', () => {
  test.each([
    ['/a.txt', { status: 200, body: 'A', headers: { 'content-type': 'text/plain; charset=utf-8' } }],
    ['/d/', { body: 'index' }],
    ['/d?x=%20', { status: 301, headers: { location: '/d/?x=%20' } }],
    ['//d', { status: 301, headers: { location: '/d/' } }],
    ['/100%25%20%C3%A9%3F%23', { body: 'odd', headers: { 'content-type': 'application/octet-stream' } }],
    ['/zero', { status: 200, headers: { 'content-length': '0' } }],
  ])('%s is served', async (url, expected) => {
    const { get } = await serve(WWW, { 'www/100% é?#': 'odd', 'www/zero': '' });
    expect(await get(url)).toMatchObject(expected);
  });

  test('what is missing, special, over-long or below a file leaves the status as it is', async () => {
    const { get, root } = await withSteps([{ handle: () => next(410) }], { loads, files: FILES, host: `<s0/>${WWW}` });
    const socket = net.createServer();
    onTestFinished(() => socket.close());
    await once(socket.listen(`${root}/www/socket`), 'listening');
    const long = [`/${'a'.repeat(300)}`, '/a'.repeat(3000)];
    for (const url of [
      '/none',
      '/empty/',
      '/socket',
      '/a.txt/',
      '/a.txt/b',
      '/d%2Findex.html',
      '/../secret',
      ...long,
    ]) {
      expect((await get(url)).status, url.slice(0, 20)).toBe(410);
    }
    expect((await get('/a.txt')).status).toBe(200);
  });

  test('another method gets 405 on a file that exists and 404 on one that does not', async () => {
    const { get } = await serve(WWW);
    expect(await get('/a.txt', { method: 'POST' })).toMatchObject({ status: 405, headers: { allow: 'GET, HEAD' } });
    expect((await get('/none', { method: 'POST' })).status).toBe(404);
  });

  test('a page for an error keeps its status and headers, without validators or ranges', async () => {
    const { get } = await serve(WWW + ERROR_PAGE);
    const { status, headers, body } = await get('/none', { headers: { range: 'bytes=0-1', 'if-none-match': '*' } });
    expect([status, body, headers.etag, headers['last-modified']]).toEqual([404, 'sorry', undefined, undefined]);
    const refused = { status: 405, body: 'sorry', headers: { allow: 'GET, HEAD' } };
    expect(await get('/a.txt', { method: 'DELETE' })).toMatchObject(refused);
  });

  test.skipIf(isRoot)('an unreadable file is a 403 that later steps can answer', async () => {
    const { get } = await serve(WWW + ERROR_PAGE, { 'www/a.txt': { text: 'A', mode: 0 } });
    expect(await get('/a.txt')).toMatchObject({ status: 403, body: 'sorry' });
  });

  test.skipIf(isRoot)('a folder that cannot be listed is a 403 that later steps can answer', async () => {
    const { get, root } = await serve(LISTED + ERROR_PAGE);
    fs.chmodSync(`${root}/www/empty`, 0o111);
    const response = await get('/empty/').finally(() => fs.chmodSync(`${root}/www/empty`, 0o755));
    expect(response).toMatchObject({ status: 403, body: 'sorry' });
  });

  test('regexp sees the path below the site, without the query', async () => {
    const { get } = await serve('<site path="s"><static regexp="(\\w)" dest="@ROOT@/www/\\1.txt"/></site>');
    expect([(await get('/s/a?x=1')).body, (await get('/s/aa')).status]).toEqual(['A', 404]);
  });

  test('links are checked below dir, but from root itself', async () => {
    const host = `<followsymlinks value="never"/><site path="dir"><static dir="@ROOT@/link"/></site>
      <static regexp="root/(.*)" dest="@ROOT@/link/\\1" root="@ROOT@/link"/>`;
    const { get } = await serve(host, { link: { link: 'www' } });
    expect([(await get('/dir/a.txt')).status, (await get('/root/a.txt')).status]).toEqual([200, 403]);
  });

  test.each([
    ['60', 'max-age=60'],
    ['no', 'no-cache'],
  ])('cache="%s" sends %s', async (cache, expected) => {
    const { get } = await serve(`<static dir="@ROOT@/www" cache="${cache}"/>`);
    expect((await get('/a.txt')).headers['cache-control']).toBe(expected);
  });

  test.each(['', 'dir=""', 'regexp="a"', 'dest="a"', 'dir="." regexp="a" dest="a"', 'dir="." cache="long"'])(
    '<static %s/> is refused',
    async (attributes) => {
      expect(await refusal({ loads, host: `<static ${attributes}/>` })).toMatch(/site\.conf:6:\d+: /);
    },
  );
});

describe('changes on disk', () => {
  test('a rewrite shows, with a new tag, even if it keeps the size and the time', async () => {
    const { get, root } = await serve(WWW);
    const file = `${root}/www/a.txt`;
    fs.utimesSync(file, 1e9, 1e9);
    const { etag } = (await get('/a.txt')).headers;
    expect((await get('/a.txt', { headers: { 'if-none-match': etag } })).status).toBe(304);
    fs.writeFileSync(file, 'B');
    fs.utimesSync(file, 1e9, 1e9);
    await freshness();
    expect(await get('/a.txt', { headers: { 'if-none-match': etag } })).toMatchObject({ status: 200, body: 'B' });
  });

  test('a file that comes, turns into a refused link and goes is seen each time', async () => {
    const { get, root } = await serve(`<followsymlinks value="never"/>${WWW}`);
    const statuses = [];
    for (const entry of [null, 'new', { link: 'a.txt' }, null]) {
      writeFiles(root, { 'www/b': entry });
      await freshness();
      statuses.push((await get('/b')).status);
    }
    expect(statuses).toEqual([404, 200, 403, 404]);
  });

  test('a file cached for a site that follows links is still refused to one that does not', async () => {
    const host = `<site path="open">${WWW}</site><followsymlinks value="never"/>${WWW}`;
    const { get } = await serve(host, { 'www/b': { link: 'a.txt' } });
    expect([(await get('/open/b')).status, (await get('/b')).status]).toEqual([200, 403]);
  });
});

describe('large files', () => {
  const big = randomBytes(1_000_003);

  test('they arrive whole, and by ranges', async () => {
    const port = await (await serve(WWW, { 'www/big': big })).listen();
    const range = (bytes) => send(port, '/big', { headers: { range: `bytes=${bytes}` } });
    expect((await send(port, '/big')).bytes.equals(big)).toBe(true);
    expect((await range('200000-800000')).bytes.equals(big.subarray(200_000, 800_001))).toBe(true);
    const { bytes } = await range('0-99,-100');
    expect([bytes.includes(big.subarray(0, 100)), bytes.includes(big.subarray(-100))]).toEqual([true, true]);
  });

  async function meanwhile(change) {
    const step = {
      filter() {
        change(server.root);
        return next();
      },
    };
    const extensions = [{ name: 'change', tags: { change: { create: () => step } } }];
    const server = await serve(`${WWW}<change/>`, { 'www/big': big }, { extensions });
    return server.get('/big');
  }

  test('one that is replaced after its headers were made is sent as it was', async () => {
    expect((await meanwhile((root) => writeFiles(root, { 'www/big': 'new' }))).bytes.equals(big)).toBe(true);
  });

  test('one that is cut short breaks the response off', async () => {
    await expect(meanwhile((root) => fs.truncateSync(`${root}/www/big`, 500_000))).rejects.toThrow(/closed/);
  });

  test.skipIf(!fs.existsSync('/proc/self/fd'))('no descriptor outlives its request', async () => {
    const { get, root, listen } = await serve(LISTED, { 'www/big': big, 'www/huge': '', 'www/l': { link: 'big' } });
    fs.truncateSync(`${root}/www/huge`, 2 ** 30);
    const held = () =>
      fs.readdirSync('/proc/self/fd').filter((descriptor) => {
        try {
          return fs.readlinkSync(`/proc/self/fd/${descriptor}`).startsWith(root);
        } catch {
          return false;
        }
      });
    const peer = await connect(await listen());
    peer.socket.write('GET /huge HTTP/1.1\r\nhost: a\r\n\r\n');
    await once(peer.socket, 'data');
    expect(held()).not.toEqual([]);
    peer.socket.destroy();

    const conditions = [{ 'if-none-match': '*' }, { 'if-match': '"x"' }, { range: 'bytes=1-2' }, { range: 'bytes=-0' }];
    for (const options of [{}, { method: 'HEAD' }, { method: 'PUT' }, ...conditions.map((headers) => ({ headers }))]) {
      for (const url of ['/big', '/l', '/big/', '/a.txt', '/']) await get(url, options);
    }
    await eventually(() => expect(held()).toEqual([]));
  });
});

describe('precompressed files', () => {
  const PACKED = '<static dir="@ROOT@/www" precompressed="true"/>';
  const files = { 'www/a.txt.br': 'as br', 'www/a.txt.gz': 'as gzip', 'www/d/index.html.gz': 'as gzip' };
  const accepting = (encodings) => ({ headers: encodings ? { 'accept-encoding': encodings } : {} });

  test.each([
    ['/a.txt', 'gzip, br', 'br', 'as br'],
    ['/a.txt', 'gzip, br;q=0.5', 'gzip', 'as gzip'],
    ['/a.txt', 'br;q=0, deflate', undefined, 'A'],
    ['/a.txt', '', undefined, 'A'],
    ['/d/', 'br, gzip', 'gzip', 'as gzip'],
  ])('%s for "%s" comes as %s', async (url, accepted, encoding, expected) => {
    const { headers, body } = await (await serve(PACKED, files)).get(url, accepting(accepted));
    expect([headers['content-encoding'], body, headers.vary]).toEqual([encoding, expected, 'Accept-Encoding']);
    expect(headers['content-type']).toMatch(/^text\//);
  });

  test('each encoding has a tag of its own', async () => {
    const { get } = await serve(PACKED, files);
    const all = await Promise.all(['', 'br', 'gzip'].map((accepted) => get('/a.txt', accepting(accepted))));
    expect(new Set(all.map(({ headers }) => headers.etag)).size).toBe(3);
  });

  test.each([
    ['without the attribute', WWW],
    ['if they are hidden', `<hidefile><extension ext="br"/></hidefile>${PACKED}`],
  ])('they are not used %s', async (_, host) => {
    expect((await (await serve(host, files)).get('/a.txt', accepting('br'))).body).toBe('A');
  });
});

describe('listings', () => {
  const names = async (get, url) => JSON.parse((await get(url, JSON_PLEASE)).body).map(({ name }) => name);

  test('the page escapes names, and each link leads to its file', async () => {
    const odd = ['<img src=x>', `"a" & 'b'`, 'javascript:x', '50% #1?', 'é\n'];
    const { get } = await serve(LISTED, Object.fromEntries(odd.map((name) => [`www/<i>/${name}`, name])));
    const { body, headers } = await get('/%3Ci%3E/');
    expect(headers).toMatchObject({ 'content-type': 'text/html; charset=utf-8', vary: 'Accept' });
    expect(body).not.toMatch(/<img|<i>|<script|<link|https?:/);
    expect(body).toMatch(/prefers-color-scheme:dark.*href="\.\.\/"/s);
    const links = Array.from(body.matchAll(/href="(\.\/[^"]*)"/g), ([, href]) => new URL(href, 'http://a/%3Ci%3E/'));
    const reached = await Promise.all(links.map(async ({ href }) => (await get(href)).body));
    expect(reached.sort()).toEqual(odd.sort());
  });

  test('the top folder has no parent link', async () => {
    const { body } = await (await serve(LISTED)).get('/');
    expect([body.includes('a.txt'), body.includes('href="../"')]).toEqual([true, false]);
  });

  test('JSON gives names, types, sizes and dates', async () => {
    const { get, root } = await serve(LISTED);
    fs.utimesSync(`${root}/www/a.txt`, 1e9, 1e9);
    const { headers, body } = await get('/', JSON_PLEASE);
    expect(headers['content-type']).toBe('application/json');
    expect(JSON.parse(body)).toMatchObject([
      { name: 'd', type: 'directory' },
      { name: 'empty', type: 'directory' },
      { name: 'a.txt', type: 'file', size: 1, modified: '2001-09-09T01:46:40.000Z' },
    ]);
    expect(await names(get, '/empty/')).toEqual([]);
  });

  test.each([
    ['', 'f1 f2 f10'],
    ['?order=desc', 'f10 f2 f1'],
    ['?sort=size', 'f2 f10 f1'],
    ['?sort=constructor', 'f1 f2 f10'],
  ])('"%s" orders them %s', async (query, order) => {
    const { get } = await serve(LISTED, { 'www/s/f1': '333', 'www/s/f2': '1', 'www/s/f10': '22' });
    expect(await names(get, `/s/${query}`)).toEqual(order.split(' '));
  });

  test('a long one is complete and in order', async () => {
    const all = Array.from({ length: 1100 }, (_, index) => `f${index}`);
    const { get, root } = await serve(LISTED);
    for (const name of all) fs.linkSync(`${root}/secret`, `${root}/www/empty/${name}`);
    expect(await names(get, '/empty/')).toEqual(all);
  });

  test('they leave out what would not be served', async () => {
    const rules = `<hidefile><file file="d"/></hidefile><forbidfile><extension ext="key"/></forbidfile>
      <followsymlinks value="never"/>`;
    const { get } = await serve(rules + LISTED, { 'www/a.key': '', 'www/link': { link: 'a.txt' } });
    expect(await names(get, '/')).toEqual(['empty', 'a.txt']);
  });
});

test.each([
  ['staticmod', '<static dir="@ROOT@/NAME"/>'],
  ['presentmod', '<present templates="@ROOT@/NAME"/>'],
])('%s warns of a folder that is missing or a file, and follows a link to one', async (extension, tag) => {
  const { root, logs } = await site({
    loads: [extension],
    files: { 'folder/': '', link: { link: 'folder' }, file: '' },
    host: ['folder', 'link', 'file', 'none'].map((name) => tag.replace('NAME', name)).join(''),
  });
  expect(logs.map(({ msg }) => /(\S+) is not a folder/.exec(msg)?.[1])).toEqual([`${root}/file`, `${root}/none`]);
});
