import { expect, test } from 'vitest';
import { site } from '../support/site.js';

const loads = ['staticmod', 'extendconfiguration', 'userconf', 'authbasic'];
const WWW = '<static dir="@ROOT@/www"/>';
const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const indexes = (...names) => `<defaultindex>${names.map((name) => `<index>${name}</index>`).join('')}</defaultindex>`;

test.each(['sub/index.html', './sub//index.html'])('<index>%s</index> is tried in each folder', async (name) => {
  const files = { 'www/sub/index.html': 'nested', 'www/a/index.html': 'a', 'www/b/sub': 'a file' };
  const { get } = await site({ loads, files, host: indexes(name, 'index.html') + WWW });
  expect([await get('/'), await get('/a/'), await get('/b/')]).toMatchObject([
    { body: 'nested' },
    { body: 'a' },
    { status: 404 },
  ]);
});

test.each(['..', '../a', 'a/../../b', '/a', 'a/', 'a/.', '.', ''])('<index>%s</index> is refused', async (name) => {
  await expect(site({ loads, host: indexes(name) })).rejects.toThrow('in or below the folder');
});

test.each([
  ['<hidefile><regexp regexp=".*/sub/.*"/></hidefile>', 'sub', 404],
  ['<forbidfile><file file="sub/a.html"/></forbidfile>', 'sub', 403],
  ['<followsymlinks value="never"/>', 'link', 403],
  ['<followsymlinks value="always"/>', 'link', 200],
])('%s holds for an index in %s/', async (rule, folder, status) => {
  const files = { 'www/sub/a.html': 'a', 'outside/a.html': 'a', 'www/link': { link: '@ROOT@/outside' } };
  const { get } = await site({ loads, files, host: rule + indexes(`${folder}/a.html`) + WWW });
  expect((await get('/')).status).toBe(status);
});

const withUser = (rules, after = '') =>
  site({
    loads,
    host: `<userdirs homes="@ROOT@/home"/>${after}`,
    files: {
      'home/ann/.ocsigen': rules,
      'home/ann/public_html/club/a.html': 'club',
      'home/ann/public_html/.git/config': 'dotfile',
    },
  });

test("a user's index may be in a subfolder, but not past its password or among dotfiles", async () => {
  expect((await (await withUser(indexes('club/a.html'))).get('/~ann/')).body).toBe('club');
  expect((await (await withUser(indexes('.git/config'))).get('/~ann/')).status).toBe(404);
  const { get } = await withUser(`${indexes('club/a.html')}<site path="club">${LOGIN}</site>`);
  expect((await get('/~ann/')).status).toBe(401);
  expect((await get('/~ann/', { headers: { authorization: 'Basic YTpi' } })).body).toBe('club');
});

test("a user's index does not lead into a subfolder of the administrator's", async () => {
  const { get } = await site({
    loads,
    host: String.raw`<userconf regexp="(.*)" prefix="" url="\1" conf="@ROOT@/rules" localpath="@ROOT@/own"/>
      <site path="staff">${LOGIN}</site>${WWW}`,
    files: {
      rules: indexes('staff/a.html', 'home.html'),
      'own/': '',
      'www/staff/a.html': 'staff',
      'www/home.html': 'home',
    },
  });
  expect((await get('/')).body).toBe('home');
});
