import http from 'node:http';
import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { listen } from '../support/client.js';
import { site } from '../support/site.js';

const loads = ['staticmod', 'accesscontrol', 'authbasic', 'revproxy', 'extendconfiguration'];
const files = { 'www/index.html': 'app', 'www/a.key': '', 'outer.html': 'outer', 'inner.html': 'inner' };
const page = (name, code) => `<static code="${code}" dest="@ROOT@/${name}.html" always="true"/>`;

test('a fallback answers only a browser that reads a missing page', async () => {
  const host = '<forbidfile><extension ext="key"/></forbidfile><static dir="@ROOT@/www" fallback="index.html"/>';
  const { get } = await site({ loads, files, host });
  const status = async (url, accept, method) => (await get(url, { method, headers: { accept } })).status;
  expect(await get('/a/b%2Fc/', { headers: { accept: 'text/html,*/*' } })).toMatchObject({
    body: 'app',
    headers: { vary: 'Accept' },
  });
  const others = [
    status('/a', '*/*'),
    status('/a', 'text/html;q=0'),
    status('/a', 'text/html', 'POST'),
    status('/a.key', 'text/html'),
  ];
  expect(await Promise.all(others)).toEqual([404, 404, 404, 403]);
});

test("a standing error page replaces the server's own, the innermost first, and keeps the error's headers", async () => {
  const upstream = await listen(http.createServer((_, res) => res.writeHead(404).end('theirs')));
  const host = `${page('outer', '4..')}
    <site path="in">${page('inner', '403')}<if><path regexp="no"/><then><forbidden/></then></if></site>
    <site path="login"><authbasic realm="r"><plain login="a" password="b"/></authbasic></site>
    <site path="app"><revproxy to="http://127.0.0.1:${upstream}"/></site>`;
  const { get } = await site({ loads, files, host });
  const all = await Promise.all(['/in/no', '/in/gone', '/login/', '/app/'].map((url) => get(url)));
  expect(all.map(({ status, body }) => `${status} ${body}`)).toEqual([
    '403 inner',
    '404 outer',
    '401 outer',
    '404 theirs',
  ]);
  expect(all[2].headers['www-authenticate']).toMatch(/^Basic/);
});

test('<query> sees through escaped letters, but not through escaped separators', async () => {
  const { get } = await site({ loads, host: '<if><query regexp="(.*&amp;)?do=push"/><then><forbidden/></then></if>' });
  const all = await Promise.all(['/?do=push', '/?a&d%6F=%70ush', '/?a%26do=push', '/'].map((url) => get(url)));
  expect(all.map(({ status }) => status)).toEqual([403, 403, 404, 404]);
});

describe('<maxrequestbodysize> in a host or site', () => {
  const handle = async (request) => ({ kind: 'found', response: { body: String(await request.body().toArray()) } });
  const extensions = [{ name: 'echo', tags: { echo: { create: () => ({ handle }) } } }];
  const limit = (size) => `<maxrequestbodysize>${size}</maxrequestbodysize>`;

  test('holds for all of it, with a length or in chunks', async () => {
    const hosts = `<host hostfilter="big"><site path="s"><echo/>${limit(2)}</site><echo/>${limit(8)}</host><host><echo/></host>`;
    const { get } = await site({ extensions, server: limit(4), hosts });
    for (const wrap of [(text) => text, (text) => Readable.from([Buffer.from(text)])]) {
      const status = async (url, size) => (await get(url, { method: 'POST', body: wrap('x'.repeat(size)) })).status;
      const cases = [
        ['http://big/', 8],
        ['http://big/', 9],
        ['http://big/s/', 3],
        ['http://other/', 4],
        ['http://other/', 5],
      ];
      expect(await Promise.all(cases.map((one) => status(...one)))).toEqual([200, 413, 413, 200, 413]);
    }
  });

  test.each([
    [limit('much'), /expected a size/],
    [limit(1) + limit(2), /one <maxrequestbodysize> at most/],
    [`<iffound>${limit(1)}</iffound>`, /directly inside/],
    ['<static dir="." fallback="../a"/>', /inside "dir"/],
    ['<static dir="." always="true"/>', /needs "code"/],
  ])('%s is refused', async (host, message) => {
    expect(await refusal({ loads, host })).toMatch(message);
  });
});
