import fs from 'node:fs';
import { decodeJwt, SignJWT, UnsecuredJWT } from 'jose';
import { found, next } from 'ozoned';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ensureKey, readKey } from '../../dist/extensions/authsession/key-file.js';
import { refusal, withSteps } from '../chain/steps.js';
import { send } from '../support/client.js';
import { serve } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { site } from '../support/site.js';
import { explained } from './explained.js';
import { twoWorkers } from './two-workers.js';

const loads = ['authsession', 'staticmod', 'accesscontrol', 'cachemod'];
const DATA = '<datadir>@ROOT@/data</datadir>';
const PLAIN = '<plain login="sample" password="example"/>';
const FORM = { 'content-type': 'application/x-www-form-urlencoded' };
const AS_JSON = { 'content-type': 'application/json' };
const LOGIN = { method: 'POST', headers: FORM, body: 'login=sample&password=example' };
const KEY = 'k'.repeat(32);

const guard = (attributes = '', methods = PLAIN) => `<authsession route="auth" ${attributes}>${methods}</authsession>`;
const admin = (inside = guard(), path = 'admin') => `<site path="${path}">${inside}<s0/></site>`;
const cookieOf = ({ headers }) => ({ headers: { cookie: headers['set-cookie'][0].split(';')[0] } });
const loginWith = (headers) => ({ ...LOGIN, headers: { ...FORM, ...headers } });

/** `<s0/>` answers with who asked for what, by the original path as a script would. */
async function guarded(parts) {
  const handle = ({ credentials, originalPath }) =>
    found({ headers: { etag: '"v"' }, body: `${credentials?.user} at ${originalPath}` });
  const server = await withSteps([{ handle }], { loads, server: DATA, host: admin(), ...parts });
  return { ...server, logIn: async (url = '/admin/auth') => cookieOf(await server.get(url, LOGIN)) };
}

describe('logging in and out', () => {
  test.each([
    LOGIN,
    { ...LOGIN, method: 'PUT' },
    { method: 'PUT', headers: AS_JSON, body: '{"username":"sample","password":"example"}' },
    loginWith({ origin: 'http://localhost', 'sec-fetch-site': 'same-origin' }),
    loginWith({ origin: 'http://localhost:8080' }),
  ])('%j opens a session', async (request) => {
    const { get } = await guarded();
    const page = await get('/admin/x', cookieOf(await get('/admin/auth', request)));
    expect(page).toMatchObject({ body: 'sample at /admin/x', headers: { 'cache-control': 'private, no-cache' } });
  });

  test('the cookie is for the site alone, out of reach of scripts, and holds no password', async () => {
    const { get } = await guarded();
    const [line] = (await get('https://a/admin/auth', LOGIN)).headers['set-cookie'];
    const [pair, ...flags] = line.split('; ');
    expect(flags.sort()).toEqual(['HttpOnly', 'Max-Age=86400', 'Path=/admin/', 'SameSite=Lax', 'Secure']);
    expect(decodeJwt(pair.split('=')[1])).toEqual({
      sub: 'sample',
      aud: expect.any(String),
      exp: expect.any(Number),
      ver: 2,
      stamp: expect.stringMatching(/^[\w-]{43}$/),
    });
    expect((await get('/admin/auth', LOGIN)).headers['set-cookie'][0]).not.toContain('Secure');
  });

  test.each([
    [{ body: 'login=sample&password=wrong' }, 401],
    [{ body: 'login=other&password=example' }, 401],
    [{ body: 'login=sample' }, 400],
    [{ body: 'login=a%0Ab&password=example' }, 400],
    [{ headers: AS_JSON, body: '{' }, 400],
    [{ headers: AS_JSON, body: 'null' }, 400],
    [{ headers: AS_JSON, body: '{"login":"sample","password":["example"]}' }, 400],
    [{ headers: AS_JSON, body: ' '.repeat(20_000) }, 413],
    [{ headers: { 'content-type': 'text/plain' } }, 415],
    [{ method: 'GET', url: '/admin/auth?login=sample&password=example' }, 401],
    [loginWith({ 'sec-fetch-site': 'cross-site' }), 403],
    [loginWith({ 'sec-fetch-site': 'same-site', origin: 'http://other.localhost' }), 403],
    [loginWith({ origin: 'http://other.test' }), 403],
    [loginWith({ origin: 'null' }), 403],
  ])('bad attempt %# sets no cookie', async (changes, status) => {
    const response = await (await guarded()).get('/admin/auth', { ...LOGIN, ...changes });
    expect([response.status, response.headers['set-cookie']]).toEqual([status, undefined]);
  });

  test.each([
    ['http://localhost/admin/page?x=1', '/admin/page?x=1'],
    ['http://localhost/admin/auth', '/admin/'],
    ['http://localhost/elsewhere', '/admin/'],
    ['http://other.test/admin/page', '/admin/'],
    ['nonsense', '/admin/'],
  ])('a browser that comes from %s is sent to %s', async (referer, location) => {
    const response = await (await guarded()).get('/admin/auth', loginWith({ accept: 'text/html', referer }));
    expect(response).toMatchObject({ status: 303, headers: { location } });
  });

  test('a browser is never sent to another host', async () => {
    const { get } = await guarded({ host: guard() });
    const { headers } = await get('/auth', loginWith({ accept: 'text/html', referer: 'http://localhost//other.test' }));
    expect(headers.location).toBe('/');
  });

  test('DELETE clears the cookie', async () => {
    const { get, logIn } = await guarded();
    const session = await logIn();
    const [name] = session.headers.cookie.split('=');
    const { headers } = await get('/admin/auth', { ...session, method: 'DELETE' });
    expect(headers['set-cookie']).toEqual([expect.stringMatching(`^${name}=; Max-Age=0; Path=/admin/`)]);
  });

  test('the authentication hooks run for a session', async () => {
    const seen = [];
    const onPostAuth = ({ credentials }) => seen.push(credentials) && next();
    const { get } = await site({
      loads,
      server: DATA,
      host: guard(),
      extensions: [{ name: 'x', hooks: { onPostAuth } }],
    });
    await get('/');
    await get('/', cookieOf(await get('/auth', LOGIN)));
    expect(seen).toEqual(Array(2).fill({ user: 'sample', scheme: 'Cookie' }));
  });
});

describe('a session is anonymous', () => {
  test('if it is forged', async () => {
    const { get, logIn } = await guarded({ files: { 'data/session.key': { text: KEY, mode: 0o600 } } });
    const [name, token] = (await logIn()).headers.cookie.split('=');
    const [head, , signature] = token.split('.');
    const claims = { ...decodeJwt(token), sub: 'root', login: 'sample' };
    const sign = (payload, key, alg = 'HS256') =>
      new SignJWT(payload).setProtectedHeader({ alg }).sign(Buffer.from(key));
    const statusWith = async (value) => (await get('/admin/', { headers: { cookie: `${name}=${value}` } })).status;
    const forgeries = [
      `${head}.${Buffer.from(JSON.stringify(claims)).toString('base64url')}.${signature}`,
      new UnsecuredJWT(claims).encode(),
      await sign(claims, 'x'.repeat(32)),
      await sign(claims, KEY, 'HS512'),
      await sign({ ...claims, exp: undefined }, KEY),
      token.slice(0, -5),
      ...['', '..', '%', 'a'.repeat(8000)],
    ];
    for (const forgery of forgeries) expect(await statusWith(forgery), forgery).toBe(401);
    expect(await statusWith(await sign(claims, KEY))).toBe(200);
  });

  test('once it has expired', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    onTestFinished(() => vi.useRealTimers());
    const { get, logIn } = await guarded({ host: admin(guard('lifetime="60"')) });
    const session = await logIn();
    vi.advanceTimersByTime(59_000);
    expect((await get('/admin/', session)).status).toBe(200);
    vi.advanceTimersByTime(1000);
    expect((await get('/admin/', session)).status).toBe(401);
  });

  test.each([
    ['site', 'http://a/admin/auth', 'http://a/other/auth', 'http://a/other/'],
    ['host name', 'http://a/admin/auth', 'http://b/admin/auth', 'http://b/admin/'],
    ['<host>', 'http://a/admin/auth', 'http://a:81/admin/auth', 'http://a:81/admin/'],
  ])("at another %s, even under that one's cookie name", async (_, here, there, page) => {
    const hosts = `<host hostfilter="*:81">${admin()}</host><host>${admin()}${admin(guard(), 'other')}</host>`;
    const { get, logIn } = await guarded({ hosts });
    const [[, token], [name]] = [await logIn(here), await logIn(there)].map(({ headers }) => headers.cookie.split('='));
    expect((await get(page, { headers: { cookie: `${name}=${token}` } })).status).toBe(401);
  });

  test('at a site that shares the route but not the logins', async () => {
    const staff = '<authsession route="/a/b/auth"><plain login="x" password="y"/></authsession>';
    const { get, logIn } = await guarded({ host: admin(guard(), 'a/b') + admin(staff, 'a') });
    expect((await get('/a/x', await logIn('/a/b/auth'))).status).toBe(401);
  });

  test('two tags of one site may share a route only if they share their logins', async () => {
    const either = (other) =>
      `<if><path regexp="staff/.*"/><then>${guard('', other)}</then><else>${guard()}</else></if>`;
    const refused = (other) => refusal({ loads, server: DATA, host: either(other) });
    expect(await refused('<plain login="x" password="y"/>')).toContain('has this route but other logins');
    expect(await refused('<plain password="example" login="sample"/>')).toBe('the configuration was accepted');
  });

  test("and gets no member's page from a <cache>", async () => {
    for (const inside of [`<cache ttl="60">${guard()}<s0/></cache>`, `${guard()}<cache ttl="60"><s0/></cache>`]) {
      const { get, logIn } = await guarded({ host: admin(inside) });
      expect((await get('/admin/', await logIn())).status).toBe(200);
      expect((await get('/admin/')).status).toBe(401);
    }
  });
});

describe('the login page', () => {
  test.each(['login', 'entrée'])('%s stands in with 401, and its step never sees the refused path', async (name) => {
    const { get } = await guarded({ host: admin(guard(`login="${name}"`)) });
    const body = `undefined at /admin/${name}`;
    for (const headers of [{}, { 'if-none-match': '"v"' }, { range: 'bytes=0-1' }]) {
      const response = await get('/admin/secret', { headers });
      expect(response).toMatchObject({ status: 401, body, headers: { 'cache-control': 'no-store' } });
      expect(response.headers.etag).toBeUndefined();
    }
    expect(await get(`/admin/${encodeURI(name)}`)).toMatchObject({ status: 200, body });
  });

  test('may lie outside the site, and is for GET and HEAD alone', async () => {
    const host = `${admin(guard('login="/login.html"'))}<static dir="@ROOT@/www"/>`;
    const { get } = await guarded({ host, files: { 'www/login.html': 'FORM' } });
    expect(await get('/admin/secret')).toMatchObject({ status: 401, body: 'FORM' });
    expect(await get('/admin/secret', LOGIN)).toMatchObject({ status: 401, body: expect.not.stringContaining('FORM') });
  });
});

describe('the key', () => {
  test('is made once, whole and for its owner alone, by many at a time', async () => {
    const folder = `${tempTree()}/a/b`;
    const make = () => ensureKey(`${folder}/key`).then(async () => String(await readKey(`${folder}/key`)));
    expect([...new Set(await Promise.all(Array.from({ length: 32 }, make)))]).toEqual([
      expect.stringMatching(/^[0-9a-f]{64}$/),
    ]);
    expect(fs.readdirSync(folder)).toEqual(['key']);
    expect(fs.statSync(`${folder}/key`).mode & 0o777).toBe(0o600);
  });

  test('serves all workers, and outlasts a reload and a restart', async () => {
    const host = `${guard()}<static dir="www"/>`;
    const first = await twoWorkers({ loads, server: '<datadir>data</datadir>', host, files: { 'www/a': 'A' } });
    const session = cookieOf(await first.workers[0]('/auth', LOGIN));
    for (const get of first.workers) expect((await get('/a', session)).body).toBe('A');
    expect((await first.command('reload')).code).toBe(0);
    expect((await send(first.port, '/a', session)).body).toBe('A');
    first.child.kill('SIGTERM');
    await first.exited;
    const second = await serve(['-c', 'o.conf'], first.root);
    expect((await send(second.port, '/a', session)).body).toBe('A');
    expect(fs.readdirSync(`${first.root}/data`)).toEqual(['session.key']);
  });

  test('lets replicas share sessions if they are given the same file, and not otherwise', async () => {
    const replica = (text) =>
      guarded({ host: admin(guard('keyfile="@ROOT@/key"')), files: { key: { text, mode: 0o600 } } });
    const session = await (await replica(KEY)).logIn();
    expect((await (await replica(`${KEY}\n`)).get('/admin/', session)).status).toBe(200);
    expect((await (await replica(`${KEY}x`)).get('/admin/', session)).status).toBe(401);
  });

  test.each(['www/new/key', 'link/new/key'])('is never served when it is created as %s', async (path) => {
    const host = `<static dir="@ROOT@/www"/>${admin(guard(`keyfile="@ROOT@/${path}"`))}`;
    const { get, root } = await guarded({ host, files: { 'www/': '', link: { link: 'www' } } });
    expect(fs.existsSync(`${root}/www/new/key`)).toBe(true);
    expect((await get('/new/key')).status).toBe(404);
  });

  test('draws a warning if every user can read it', async () => {
    const root = tempTree({ key: KEY });
    const warnings = async (mode) => {
      fs.chmodSync(`${root}/key`, mode);
      return (await site({ loads, host: guard(`keyfile="${root}/key"`) })).logs.map(({ msg }) => msg);
    };
    expect(await warnings(0o644)).toEqual([expect.stringContaining('can forge sessions')]);
    expect(await warnings(0o640)).toEqual([]);
  });
});

test.each([
  [{ server: '' }, 'nowhere to keep its key'],
  [{ files: { 'data/session.key': 'short' } }, 'shorter than 32 bytes'],
  [{ host: guard('', '') }, 'there is no way to log in'],
  [{ host: guard('login="//other.test"') }, 'must be a plain path'],
  [{ host: `<site path="a"><authsession route="/auth">${PLAIN}</authsession></site>` }, 'reaches this site'],
])('%j is refused', async (parts, message) => {
  expect(await refusal({ loads, server: DATA, host: guard(), ...parts })).toContain(message);
});

test('explain says why a request is turned away, even before there is a key', async () => {
  const { get } = await site({ loads, server: DATA, host: guard() });
  const { cookie } = cookieOf(await get('/auth', LOGIN)).headers;
  const parts = { loads, server: '<datadir>data</datadir>', host: guard() };
  expect(await explained(parts, '/a', '-H', `Cookie: ${cookie}`)).toMatch(/no valid session.*=> 401/s);
});
