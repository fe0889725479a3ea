import http from 'node:http';
import { describe, expect, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { listen } from '../support/client.js';
import { site } from '../support/site.js';

const loads = ['*'];
const ACCEL = '<accel path="/files/" dir="@ROOT@/private"/>';
const files = {
  'private/a.txt': 'private a',
  'private/é 100%?.txt': 'odd',
  'private/d/b.txt': 'private b',
  'private/a.key': 'KEY',
  'private/link': { link: '../secret' },
  'other/a.txt': 'other a',
  secret: 'SECRET',
};

/** `PROXY` in `host` is an upstream that names the file in the request's `x-name`, with these `headers`. */
async function downloads(host = `PROXY${ACCEL}`, headers = {}) {
  const seen = [];
  const upstream = http.createServer((req, res) => {
    seen.push(req.url);
    res.writeHead(200, { ...headers, 'x-accel-redirect': req.headers['x-name'] }).end(Buffer.from('theirs'));
  });
  const proxy = `<revproxy to="http://127.0.0.1:${await listen(upstream)}"/>`;
  const made = await site({ loads, files, host: host.replace('PROXY', proxy) });
  const ask = (name, more, method) => made.get('/get', { method, headers: { 'x-name': name, ...more } });
  return { ...made, ask, seen };
}

test.each([
  ['/files/a.txt?signature=1', 'private a'],
  ['files//d/./b.txt', 'private b'],
  ['/files/d%2Fb.txt', 'private b'],
  ['/files/%C3%A9%20100%25%3F.txt', 'odd'],
  [Buffer.from('/files/é 100%%3F.txt').toString('latin1'), 'odd'],
])('%s names its file', async (name, body) => {
  expect(await (await downloads()).ask(name)).toMatchObject({ status: 200, body });
});

test.each([
  ['none', 404],
  ['d', 404],
  ['../secret', 404],
  ['%2e%2e%2fsecret', 404],
  ['a.txt%00', 404],
  ['a.key', 404],
  ['link', 403],
])('%s gets %d, and the reason is logged', async (name, status) => {
  const rules = '<followsymlinks value="never"/><hidefile><extension ext="key"/></hidefile>';
  const { ask, logs } = await downloads(`${rules}PROXY${ACCEL}`, { 'content-disposition': 'attachment' });
  const response = await ask(`/files/${name}`);
  expect([response.status, response.headers['content-disposition']]).toEqual([status, undefined]);
  expect(logs).toMatchObject([{ msg: expect.stringMatching(/<accel> cannot send .*private/) }]);
});

test("the application's headers stay, but for those about its own body", async () => {
  const kept = { 'content-type': 'a/b', 'cache-control': 'private', 'content-security-policy': 'sandbox' };
  const own = { etag: '"theirs"', 'content-encoding': 'gzip', 'content-length': '6', 'x-accel-buffering': 'no' };
  const { headers } = await (await downloads(undefined, { ...kept, ...own })).ask('/files/a.txt');
  expect(headers).toMatchObject({ ...kept, 'content-length': '9' });
  expect(JSON.stringify(headers)).not.toMatch(/theirs|gzip|x-accel/);
});

test('ranges, conditions and other methods apply to the file', async () => {
  const { ask } = await downloads(undefined, { 'content-type': '' });
  const { headers } = await ask('/files/a.txt', {}, 'HEAD');
  expect(headers).toMatchObject({ 'content-length': '9', 'content-type': 'text/plain; charset=utf-8' });
  expect(await ask('/files/a.txt', { range: 'bytes=8-', 'if-range': headers.etag })).toMatchObject({ body: 'a' });
  expect((await ask('/files/a.txt', { 'if-none-match': headers.etag })).status).toBe(304);
  expect((await ask('/files/a.txt', {}, 'POST')).body).toBe('private a');
});

test('each of several tags takes its own path, which may be the folder itself', async () => {
  const { ask, root } = await downloads(`PROXY${ACCEL}<accel path="@ROOT@/other" dir="@ROOT@/other"/>`);
  expect([(await ask(`${root}/other/a.txt`)).body, (await ask('/files/a.txt')).body]).toEqual(['other a', 'private a']);
});

test.each([`<cache ttl="60">PROXY</cache>${ACCEL}`, `<cache ttl="60">PROXY${ACCEL}</cache>`])(
  '%s sends the file on a hit too',
  async (host) => {
    const { ask, seen } = await downloads(host);
    for (const _ of [1, 2]) expect((await ask('/files/a.txt')).body).toBe('private a');
    expect(seen).toHaveLength(1);
  },
);

describe('a header that no tag takes', () => {
  test.each([
    ['PROXY', {}, 200],
    [`PROXY${ACCEL}`, {}, 200],
    ['PROXY', { 'if-none-match': '"a"' }, 304],
    ['PROXY', { range: 'bytes=1-' }, 206],
  ])('is removed after %s for %j, and logged once', async (host, more, status) => {
    const { ask, logs } = await downloads(host, { etag: '"a"', 'content-length': '6' });
    await ask('/filesystem/a.txt', more);
    const response = await ask('/filesystem/a.txt', more);
    expect([response.status, response.headers['x-accel-redirect']]).toEqual([status, undefined]);
    expect(logs).toMatchObject([{ msg: expect.stringMatching(/\/filesystem\/a\.txt.*<accel pass="true"\/>/) }]);
  });

  test.each(['PROXY<accel pass="true"/>', '<cache ttl="60">PROXY<accel pass="true"/></cache>'])(
    'is passed on by %s',
    async (host) => {
      const { ask, logs } = await downloads(host);
      for (const _ of [1, 2]) expect((await ask('/x')).headers['x-accel-redirect']).toBe('/x');
      expect(logs).toEqual([]);
    },
  );
});

test.each(['', 'path="a"', 'dir="."', 'path="a" dir="." pass="true"', 'path="/a/(.*)" dir="."', 'path="@a" dir="."'])(
  '<accel %s/> is refused',
  async (attributes) => {
    expect(await refusal({ loads, host: `<accel ${attributes}/>` })).toMatch(/site\.conf:6:\d+: .*"path"/);
  },
);
