import { once } from 'node:events';
import net from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { record } from '../extensions/fastcgi-records.js';
import { site } from '../support/site.js';

const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const PAGES = ['sorry.html', 'errors/404.html', 'errors/page.php', 'app/index.html', 'app/lost.html', 'old/index.htm'];
const page = (code, dest, more = '') => `<static code="${code}" dest="${dest}" ${more}/>`;
const ALWAYS = 'always="true"';

async function ann(rules, { scripts = true } = {}) {
  const { get, root } = await site({
    loads: ['userconf'],
    host: '<userdirs homes="@ROOT@" php="unix:@ROOT@/\\1.sock"/>',
    files: { 'ann/.ocsigen': rules, ...Object.fromEntries(PAGES.map((name) => [`ann/public_html/${name}`, name])) },
  });
  const output = Buffer.concat([record(6, Buffer.from('content-type: text/plain\n\nran')), record(3, Buffer.alloc(8))]);
  const pool = net.createServer((socket) => socket.once('data', () => socket.end(output)));
  onTestFinished(() => pool.close());
  if (scripts) await once(pool.listen(`${root}/ann.sock`), 'listening');
  return (path, options) => get(`/~ann/${path}`, options);
}

test.each([
  [page(401, 'sorry.html') + LOGIN, 'sorry.html'],
  [page(401, 'sorry.html', ALWAYS) + LOGIN, 'sorry.html'],
  [LOGIN + page(401, 'sorry.html'), 'sorry.html'],
  [LOGIN + page(401, 'sorry.html', ALWAYS), 'sorry.html'],
  [LOGIN + page(401, 'errors/page.php'), 'ran'],
])('a wholly protected site has its own 401 page, and asks for the password: %s', async (rules, body) => {
  const get = await ann(rules);
  expect(await get('app/')).toMatchObject({ status: 401, body, headers: { 'www-authenticate': expect.any(String) } });
  expect((await get('app/', { headers: { authorization: 'Basic YTpi' } })).body).toBe('app/index.html');
});

test('a forbidden site has its own 403 page, and no page of another status', async () => {
  const get = await ann(`<forbidden/>${page(404, 'errors/404.html')}${page(403, 'sorry.html')}`);
  expect(await get('app/')).toMatchObject({ status: 403, body: 'sorry.html' });
});

test.each([
  ['errors/404.html', 'errors/404.html'],
  ['errors/page.php', 'ran'],
])('the 404 page %s may lie in a forbidden folder', async (dest, body) => {
  const get = await ann(`<site path="errors"><forbidden/></site>${page(404, dest)}`);
  expect(await get('gone', { method: 'GET' })).toMatchObject({ status: 404, body });
  expect((await get(dest)).status).toBe(403);
});

test('a page that is a script and cannot run leaves the error as it was', async () => {
  const { status, body } = await (await ann(page(404, 'errors/page.php'), { scripts: false }))('gone');
  expect([status, body.includes('page.php')]).toEqual([404, false]);
});

test.each(['', ALWAYS])('the deepest error page wins %s', async (more) => {
  const get = await ann(`${page(404, 'sorry.html', more)}<site path="app">${page(404, 'app/lost.html', more)}</site>`);
  expect([(await get('app/gone')).body, (await get('gone')).body]).toEqual(['app/lost.html', 'sorry.html']);
});

test('a site that protects one file does not redirect it, and index.htm is an index', async () => {
  const get = await ann(`<site path="sorry.html">${LOGIN}</site><site path="old">${LOGIN}</site>`);
  const member = { headers: { authorization: 'Basic YTpi' } };
  expect([(await get('sorry.html')).status, (await get('old')).status]).toEqual([401, 401]);
  expect((await get('sorry.html', member)).body).toBe('sorry.html');
  expect((await get('old', member)).headers.location).toBe('/~ann/old/');
  expect((await get('old/', member)).body).toBe('old/index.htm');
});
