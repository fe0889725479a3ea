import { execFileSync } from 'node:child_process';
import http from 'node:http';
import { expect, test } from 'vitest';
import { ask as askSecurely, secureSite, session } from '../http/secure.js';
import { authority, certificate } from '../support/certificates.js';
import { listen, send } from '../support/client.js';
import { tempTree } from '../support/files.js';
import { inProcess } from '../support/in-process.js';
import { site } from '../support/site.js';
import { appAt } from './user-programs.js';

const [ME, MY_GROUP] = ['-un', '-gn'].map((flag) => String(execFileSync('id', [flag])).trim());
const PEOPLE = ['a', 'c', ME].map((name) => `<plain login="${name}" password="secret"/>`).join('');
const BASIC = `<login><authbasic realm="Campus">${PEOPLE}</authbasic></login>`;
const SESSION = `<login><authsession route="in" login="in.html" keyfile="@ROOT@/key">${PEOPLE}</authsession></login>`;
const CLUB = '<site path="club"><requirelogin users="a"/></site>';
const APP = '<site path="app"><site path="private"><requirelogin/></site><userapp/></site>';
const LOADS = ['userconf', 'authsession', 'staticmod', 'revproxy'];
const FILES = {
  domains: 'www.ann.test ann\n',
  'www/in.html': 'the form',
  'ann/public_html/in.html': "ann's form",
  'ann/public_html/index.html': 'home',
  'ann/public_html/open.txt': 'open',
  'ann/public_html/club/index.html': 'members',
  'ann/public_html/link': { link: 'club' },
};
const as = (name, password = 'secret') => ({ headers: { authorization: `Basic ${btoa(`${name}:${password}`)}` } });

async function host(login, rules, { attributes = '', before = '' } = {}) {
  const made = await site({
    loads: LOADS,
    host: `${before}<userdirs homes="@ROOT@" app="unix:@ROOT@/\\1.sock" ${attributes}>${login}</userdirs><static dir="@ROOT@/www"/>`,
    files: { ...FILES, 'ann/.ocsigen': rules },
  });
  await appAt(`${made.root}/ann.sock`);
  const port = await made.listen();
  const ask = (url, options) => send(port, url, options);
  const statuses = (url, ...all) => Promise.all(all.map(async (options) => (await ask(url, options)).status));
  return { ...made, ask, statuses, seen: async (url, options) => JSON.parse((await ask(url, options)).body).headers };
}

/** Admits the cookie `sso=NAME`, and renews it. */
async function service(attributes = 'cookies="sso"') {
  const server = http.createServer(({ headers }, res) => {
    const name = /sso=(\w*)/.exec(headers.cookie)?.[1];
    if (name === undefined) res.writeHead(302, { location: '/portal', 'set-cookie': 'sso_state=1; Path=/' });
    else
      res.writeHead(200, { who: [name, name], 'remote-groups': `all, ${name}s`, 'set-cookie': 'sso=renewed; Path=/' });
    res.end();
  });
  return `<login ${attributes}><authrequest to="127.0.0.1:${await listen(server)}/" user="Who"/></login>`;
}
const withCookie = (cookie) => ({ headers: { cookie } });

test.each(['club/', 'club/index.html', 'link/', 'alias/club/index.html'])('the login covers %s', async (path) => {
  const alias = '<static regexp="alias/(.*)" dest="\\1"/>';
  const { statuses } = await host(BASIC, CLUB + alias);
  expect(await statuses(`/~ann/${path}`, {}, as('a', 'wrong'), as('c'), as('a'))).toEqual([401, 401, 403, 200]);
});

test("it covers an application's other spellings", async () => {
  const { statuses } = await host(BASIC, APP);
  expect(await statuses('/~ann/app/Private/x', {}, as('a'))).toEqual([401, 200]);
});

test("the user's later filters still run", async () => {
  const { ask } = await host(BASIC, '<requirelogin/><outputfilter header="X-Own" dest="1"/>');
  expect((await ask('/~ann/open.txt', as('a'))).headers['x-own']).toBe('1');
});

test('users or Unix groups admit', async () => {
  const { statuses } = await host(BASIC, `<requirelogin users="a" groups="${MY_GROUP}"/>`);
  expect(await statuses('/~ann/open.txt', as('a'), as(ME), as('c'))).toEqual([200, 200, 403]);
});

test('a site gets the name, and on no request the password', async () => {
  const probe = '<if><header name="Authorization" regexp=".+"/><then><forbidden/></then></if>';
  const { seen, statuses } = await host(BASIC, `${probe}${APP}`);
  const headers = { ...as('a').headers, 'remote-groups': 'forged', 'remote-user': 'forged' };
  const [open, closed] = [await seen('/~ann/app/', { headers }), await seen('/~ann/app/private/', { headers })];
  expect([open['remote-user'], closed['remote-user']]).toEqual([undefined, 'a']);
  expect(JSON.stringify([open, closed])).not.toMatch(/authorization|forged/);
  // Another scheme is the site's own business.
  expect(await statuses('/~ann/app/', { headers: { authorization: 'Bearer own' } })).toEqual([403]);
});

test('a rewrite that starts again keeps the password for the login', async () => {
  const { statuses } = await host(BASIC, `<rewrite regexp="short" url="club/"/>${CLUB}`);
  expect(await statuses('/~ann/short', {}, as('a'))).toEqual([401, 200]);
});

test("a user's own passwords work, and do not count as the login", async () => {
  const own = '<authbasic realm="Own"><plain login="a" password="own"/></authbasic>';
  const { statuses } = await host(BASIC, own + CLUB);
  expect(await statuses('/~ann/open.txt', as('a'), as('a', 'own'))).toEqual([401, 200]);
  expect(await statuses('/~ann/club/', as('a', 'own'))).toEqual([401]);
});

test.each([
  ['a path', '', '/~ann/', {}],
  ['a subdomain', 'domain="people.test"', '/', { host: 'ann.people.test' }],
  ['an own domain', 'domains="@ROOT@/domains"', '/', { host: 'www.ann.test' }],
])("a session at %s has the administrator's page and route, and a hidden cookie", async (_, attributes, top, to) => {
  const { ask, seen } = await host(SESSION, CLUB + APP, { attributes });
  for (const path of ['club/', 'link/'])
    expect(await ask(top + path, { headers: to })).toMatchObject({ status: 401, body: 'the form' });
  const form = { ...to, 'content-type': 'application/x-www-form-urlencoded' };
  const { headers } = await ask('/in', { method: 'POST', headers: form, body: 'login=a&password=secret' });
  const [cookie] = headers['set-cookie'][0].split(';');
  const visitor = { headers: { ...to, cookie: `own=1; ${cookie}` } };
  expect((await ask(`${top}club/`, visitor)).body).toBe('members');
  expect((await seen(`${top}app/`, visitor)).cookie).toBe('own=1');
  expect(await seen(`${top}app/private/`, visitor)).toMatchObject({ cookie: 'own=1', 'remote-user': 'a' });
  expect((await ask(`${top}app/?set-cookie=${cookie}`, visitor)).headers['set-cookie']).toBeUndefined();
  expect((await ask('/in', { method: 'DELETE', ...visitor })).headers['set-cookie'][0]).toContain('Max-Age=0');
});

test('a service gives the name and groups, and its cookies pass no rule of the user', async () => {
  const strip = '<outputfilter header="Set-Cookie" remove="true" always="true"/>';
  const { ask, statuses } = await host(await service(), `${strip}<requirelogin groups="cats"/>`);
  const visitors = ['sso=cat', 'sso=dog', 'sso='].map(withCookie);
  expect(await statuses('/~ann/open.txt', ...visitors)).toEqual([200, 403, 403]);
  expect((await ask('/~ann/open.txt', visitors[0])).headers['set-cookie']).toEqual(['sso=renewed; Path=/']);
  expect(await ask('/~ann/open.txt')).toMatchObject({
    status: 302,
    headers: { 'set-cookie': ['sso_state=1; Path=/'] },
  });
});

test("a user cannot set the service's cookie under any spelling", async () => {
  const rule = '<outputfilter header="Set-Cookie" dest="sso=rule" replace="false" always="true"/>';
  const { ask } = await host(await service(), rule + APP);
  const lines = ['sso=1', ' SSO =1', '=sso=1', '%73so=1', 'x=1, sso=1', 'sso_1=1', 'own=sso'];
  const query = new URLSearchParams(lines.map((line) => ['set-cookie', line]));
  expect((await ask(`/~ann/app/?${query}`)).headers['set-cookie']).toEqual(['own=sso']);
});

test('a cookie header that the administrator has edited loses the login too', async () => {
  const before = '<requestheader header="Cookie" dest="$h(Cookie); added=1"/>';
  const { seen } = await host(await service(), APP, { before });
  expect((await seen('/~ann/app/', withCookie('sso=a'))).cookie).toBe('added=1');
});

test("if the service's cookies are not named, all are withheld, with a warning", async () => {
  const { seen, logs } = await host(await service(''), APP);
  const headers = await seen('/~ann/app/private/', { headers: { cookie: 'sso=a; own=1', authorization: 'Bearer x' } });
  expect([headers['remote-user'], headers.cookie, headers.authorization]).toEqual(['a', undefined, undefined]);
  expect(logs.map(({ msg }) => msg).join()).toContain('can use no cookies');
});

test('a certificate logs in', async () => {
  const ca = await authority('staff');
  const { secure } = await secureSite({
    loads: LOADS,
    files: { ...FILES, 'ca.pem': ca.cert, 'ann/.ocsigen': CLUB },
    hosts:
      '<host hostfilter="a.test"><ssl><clientca>@ROOT@/ca.pem</clientca></ssl><userdirs homes="@ROOT@"><login><clientcert/></login></userdirs></host>',
  });
  const visit = async (identity) =>
    (
      await askSecurely(session(secure, { servername: 'a.test', ...identity }), '/~ann/club/', {
        ':authority': 'a.test',
      })
    ).status;
  const identities = [await certificate('a', { ca }), await certificate('c', { ca }), {}];
  expect(await Promise.all(identities.map(visit))).toEqual([200, 403, 403]);
});

test('the login is no rule of the host', async () => {
  const { ask, logs } = await host(BASIC, CLUB, { before: '<static dir="@ROOT@/www"/>' });
  expect([(await ask('/in.html')).status, (await ask('/~ann/open.txt')).status, logs]).toEqual([200, 200, []]);
});

test.each([
  ['', CLUB, 'needs a <login>'],
  [BASIC, `<static dir="."/>${CLUB}`, 'comes too late'],
  [BASIC, '<requirelogin users=""/>', 'is empty'],
  [BASIC, '<requirelogin users="@staff"/>', 'groups="staff"'],
  [BASIC, '<requirelogin users="*"/>', 'Leave it out'],
  [BASIC, '<requirelogin><static dir="."/></requirelogin>', 'cannot stand inside'],
])('a mistake closes the site: %#', async (login, rules, message) => {
  const { statuses, logs } = await host(login, rules);
  expect(await statuses('/~ann/open.txt', as('a'))).toEqual([500]);
  expect(logs.at(-1).msg).toContain(message);
});

test.each([
  ['<login/>', 'no authentication step'],
  [BASIC + BASIC, 'at most'],
  ['<login><static dir="."/></login>', 'serves nothing'],
  ['<login cookies=""><authrequest to=":1/" copy="Authorization"/></login>', "visitor's login"],
  ['<login cookies="a=b"><authrequest to=":1/"/></login>', 'not the name of a cookie'],
])('%s is refused', (login, message) => expect(host(login, '')).rejects.toThrow(message));

test('doctor says what the tags depend on, and finds no fault in them', async () => {
  const home = `${tempTree({ ...FILES, 'ann/.ocsigen': CLUB + APP })}/ann`;
  const { output } = await inProcess(['doctor', '--server-user', String(process.getuid())], home, { HOME: home });
  expect(output).toMatch(/note: .*<requirelogin> closes the site unless.*note: .*<userapp> closes the site unless/s);
  expect(output).not.toContain('problem:');
});
