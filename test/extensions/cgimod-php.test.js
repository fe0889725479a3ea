import fs from 'node:fs';
import { expect, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { freePort, listen, send } from '../support/client.js';
import { site } from '../support/site.js';
import { end, record, STDOUT } from './fastcgi-records.js';
import { fastCgiServer } from './fastcgi-server.js';
import { explain, logLines } from './gateways.js';

const SOURCES = [
  ...['db.PHP', 'db.php~', 'db.php.bak', 'db.php.txt', 'db.php_old', 'db.php5', 'db.Phtml', 'db.inc', 'db.inc.gz'],
  ...['form.cgi', 'form.pl', 'cgi-bin/form'],
  ...['db.bak', '#db.php#', '.db.php.swp', '.env', '.git/config', '.git/hook.php', '.well-known/.secret'],
];
const SCRIPTS = ['index.php', 'a.php', 'é.php', 'blog/index.php', 'admin/index.php', 'lib.php/b.php', 'app.php'];
const STATIC = ['a.css', 'x.jpg', 'mode.php.js', 'blog/index.html', 'docs/index.html', '.well-known/a', 'images/a.png'];
const FILES = Object.fromEntries([
  ...[...SOURCES, ...SCRIPTS].map((name) => [`www/${name}`, 'SOURCE']),
  ...STATIC.map((name) => [`www/${name}`, `file ${name}`]),
  ['www/source.txt', { link: '@ROOT@/www/a.php' }],
  ['www/config.txt', { link: '@ROOT@/www/.git/config' }],
  ['www/linked.css', { link: '@ROOT@/www/a.css' }],
]);

/** `around` is the host, in which `PHP` stands for the tag. A script answers with its name and `PATH_INFO`. */
async function php({ around = 'PHP', attributes = 'dir="@ROOT@/www"', files = FILES, loads = [] } = {}) {
  const { calls, server } = fastCgiServer((socket, { params: { SCRIPT_NAME, PATH_INFO = '' } }) => {
    const output = Buffer.from(`Content-Type: text/plain\n\nran ${SCRIPT_NAME} ${PATH_INFO}`.trim(), 'latin1');
    socket.end(Buffer.concat([record(STDOUT, output), end()]));
  });
  const tag = `<php ${attributes} address="127.0.0.1:${await listen(server)}"><setenv var="A" val="é"/></php>`;
  const host = around.replace('PHP', tag);
  const made = await site({ loads: ['cgimod', ...loads], server: '<port>127.0.0.1:0</port>', host, files });
  const port = Number(new URL((await made.server.listen())[0]).port);
  const get = (url, options) => send(port, url, options);
  /** Expects for each URL this body, this `Location` or this error. */
  async function answers(expected, options) {
    const seen = {};
    for (const url of Object.keys(expected)) {
      const { status, body, headers } = await get(url, options);
      seen[url] = status === 200 ? body : headers.location ? `${status} ${headers.location}` : status;
    }
    expect(seen).toEqual(expected);
  }
  return { calls, root: made.root, get, answers };
}

test('it runs scripts and indexes, sends files, and leaves the rest to the front controller', async () => {
  await (await php()).answers({
    '/': 'ran /index.php',
    '/a.php': 'ran /a.php',
    '/%C3%A9.php': 'ran /é.php',
    '/a.php/b.php/.c': 'ran /a.php /b.php/.c',
    '/a.php/b%2Fc': 'ran /a.php /b/c',
    '/lib.php/b.php/': 'ran /lib.php/b.php /',
    '/blog/': 'ran /blog/index.php',
    '/blog?a': '301 /blog/?a',
    '/docs/': 'file docs/index.html',
    '/docs': '301 /docs/',
    '/a.css': 'file a.css',
    '/linked.css': 'file a.css',
    '/mode.php.js': 'file mode.php.js',
    '/.well-known/a': 'file .well-known/a',
    '/.well-known/webfinger': 'ran /index.php',
    '/images': 'ran /index.php',
    '/2026/hello/': 'ran /index.php',
    '/caf%E9/a%2Fb': 'ran /index.php',
    '/gone.php': 'ran /index.php',
    '/x.jpg/y.php': 'ran /index.php',
    '/x.jpg%2Fy.php': 'ran /index.php',
    '/db.PHP/': 'ran /index.php',
  });
});

test('a POST runs scripts, keeps its method across the slash redirect, and gets 405 from a file', async () => {
  const expected = { '/blog/': 'ran /blog/index.php', '/new': 'ran /index.php', '/blog': '308 /blog/', '/a.css': 405 };
  await (await php()).answers(expected, { method: 'POST', body: 'a' });
});

test('sources, backups and dotfiles get 404, even by a link or with a <static> behind', async () => {
  const { answers, calls } = await php({ around: 'PHP<static dir="@ROOT@/www"/>', loads: ['staticmod'] });
  const names = [...SOURCES, 'source.txt', 'config.txt', '.git/', '.git/hook.php/a', '.none'];
  await answers(Object.fromEntries(names.map((name) => [`/${name.replaceAll('#', '%23')}`, 404])));
  expect(calls).toEqual([]);
});

test('a listing leaves out sources and dotfiles', async () => {
  const files = { 'www/a.css': '', 'www/b.php': '', 'www/b.php~': '', 'www/.env': '', 'www/sub/a': '' };
  const { get } = await php({ around: '<listdirs value="true"/>PHP', loads: ['extendconfiguration'], files });
  const { body } = await get('/', { headers: { accept: 'application/json' } });
  expect(JSON.parse(body).map(({ name }) => name)).toEqual(['sub', 'a.css']);
});

test('passwords, hiding rules and the link policy before it hold', async () => {
  const around = `<site path="admin"><authbasic realm="r"><plain login="a" password="b"/></authbasic></site>
    <hidefile><file file="a.php"/><file file="x.jpg"/></hidefile><followsymlinks value="never"/>
    <forbidfile><regexp regexp=".*/www/blog/.*"/></forbidfile>PHP`;
  const { answers } = await php({ around, loads: ['authbasic', 'extendconfiguration'] });
  await answers({
    '/admin/': 401,
    '//admin/index.php/a': 401,
    '/admin%2Findex.php': 401,
    '/a.php/b': 'ran /index.php',
    '/x.jpg': 'ran /index.php',
    '/blog/': 403,
    '/blog/index.php/a': 403,
    '/linked.css': 403,
  });
  await answers({ '/admin/': 'ran /admin/index.php' }, { auth: 'a:b' });
});

test.each([
  ['app.php', 'ran /shop/app.php'],
  ['', 404],
  ['none.php', 404],
])('in a site, fallback="%s" gives %s', async (fallback, expected) => {
  const attributes = `dir="@ROOT@/www" fallback="${fallback}"`;
  const { answers } = await php({ around: '<site path="shop">PHP</site>', attributes });
  await answers({ '/shop/cart': expected, '/shop/': 'ran /shop/index.php' });
});

test('PHP is given the real folder, and the next one as soon as a link is swapped', async () => {
  const files = { '.r/1/index.php': '', '.r/2/index.php': '', now: { link: '@ROOT@/.r/1' } };
  const { get, calls, root } = await php({ attributes: 'dir="@ROOT@/now"', files });
  await get('/search/C%2B%2B/?a');
  fs.symlinkSync('.r/2', `${root}/new`);
  fs.renameSync(`${root}/new`, `${root}/now`);
  await get('/search/C%2B%2B/?a');
  expect(calls.map(({ params }) => params)).toMatchObject(
    [1, 2].map((release) => ({
      DOCUMENT_ROOT: `${fs.realpathSync(root)}/.r/${release}`,
      SCRIPT_FILENAME: `${fs.realpathSync(root)}/.r/${release}/index.php`,
      REQUEST_URI: '/search/C%2B%2B/?a',
      QUERY_STRING: 'a',
      A: '\xc3\xa9',
    })),
  );
});

test('a password after it is reported as too late, and explain names the script', async () => {
  const host = `<php dir="@ROOT@/www" address="unix:@ROOT@/none"/>
    <site path="admin"><authbasic realm="r"><plain login="a" password="b"/></authbasic></site>`;
  const { output } = await explain('/hello', { loads: ['cgimod', 'authbasic'], host, files: FILES });
  expect(output).toMatch(/comes too late: the <php>/);
  expect(output).toMatch(/the script .*www\/index\.php/);
});

test('remotedir is the folder in the paths that php-fpm gets', async () => {
  const { calls, answers } = await php({ attributes: 'dir="@ROOT@/www" remotedir="/var/www/html/"' });
  await answers({ '/a.php/x%20y': 'ran /a.php /x y', '/a.css': 'file a.css' });
  expect(calls[0].params).toMatchObject({
    DOCUMENT_ROOT: '/var/www/html',
    SCRIPT_FILENAME: '/var/www/html/a.php',
    DOCUMENT_URI: '/a.php/x y',
    SERVER_ADDR: '127.0.0.1',
  });
  const host = '<php dir="." remotedir="html" address="php:9000"/>';
  expect(await refusal({ loads: ['cgimod'], host })).toMatch(/expected an absolute path/);
});

test("a site's bare path runs its index, if it enters the site", async () => {
  const around = '<site path="a">PHP</site>';
  const { answers } = await php({ around });
  await answers({ '/a': '301 /a/' });
  await answers({ '/a': 'ran /a/index.php', '/a/blog': '308 /a/blog/' }, { method: 'POST' });
});

test.each([
  ['is down', undefined, 502, 'connect ECONNREFUSED'],
  ['is silent', '', 504, 'it was silent for 0.3 s, the limit that "timeout" sets'],
  ['stalls in mid-body', 'A: b\n\nhalf', 'aborted', 'it was silent for 0.3 s'],
])('a php-fpm that %s is named in one line of the log', async (_, output, outcome, why) => {
  const { server } = fastCgiServer((socket) => socket.write(record(STDOUT, Buffer.from(output))));
  const address = `127.0.0.1:${output === undefined ? await freePort() : await listen(server)}`;
  const host = `<php dir="@ROOT@/www" address="${address}" timeout="0.3s"/>`;
  const { get, logs } = await site({ loads: ['cgimod'], host, files: { 'www/a.php': '' } });
  expect((await get('/a.php').catch(() => ({ status: 'aborted' }))).status).toBe(outcome);
  expect(logLines(logs)).toEqual([expect.stringContaining(`a.php on the FastCGI server ${address}: ${why}`)]);
});
