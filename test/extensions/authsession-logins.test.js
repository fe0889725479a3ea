import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { decodeJwt, SignJWT } from 'jose';
import { found, next } from 'ozoned';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { freshness } from '../support/files.js';
import { site } from '../support/site.js';

const KEY = 'k'.repeat(32);
/** What version 0.1.0 issued for the login `sample` under that key. */
const VERSION_1 =
  'session-caa70823=eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJzYW1wbGUiLCJhdWQiOiJsb2NhbGhvc3QgW1wiKlwiLFwiL1wiLFwiL2F1dGhcIl0iLCJleHAiOjE3OTc3OTE5NDJ9.8iv-UysklSnCf37mu2UiwlLrnb1EAdntmRtIdmzBSIs';

const plain = (password, login = 'sample') => `<plain login="${login}" password="${password}"/>`;
const line = (password, login = 'sample') => `${login}:{SHA}${createHash('sha1').update(password).digest('base64')}\n`;
const HTPASSWD = '<htpasswd file="@ROOT@/passwords"/>';
const who = { create: () => ({ handle: ({ credentials }) => found({ body: credentials.user }) }) };

async function guarded(methods, { files, ...extension } = {}) {
  const { get, root } = await site({
    loads: ['authsession'],
    files: { key: KEY, ...files },
    extensions: [{ name: 'probe', tags: { who }, ...extension }],
    host: `<authsession route="auth" keyfile="@ROOT@/key">${methods}</authsession><who/>`,
  });
  return {
    root,
    async logIn(password = 'example') {
      const body = JSON.stringify({ login: 'sample', password });
      const { headers } = await get('/auth', { method: 'POST', headers: { 'content-type': 'application/json' }, body });
      return headers['set-cookie'][0].split(';')[0];
    },
    async visit(cookie) {
      const { status, body } = await get('/', { headers: { cookie } });
      return status === 200 ? body : status;
    },
  };
}

test.each([
  ['holds if nothing has changed', plain('example'), 'sample'],
  ['holds if another login is added', plain('x', 'other') + plain('example'), 'sample'],
  ['ends if the password has changed', plain('new'), 401],
  ['ends if the login has been removed', plain('example', 'other'), 401],
])('after a restart, a session %s', async (_, methods, outcome) => {
  const cookie = await (await guarded(plain('example'))).logIn();
  expect(await (await guarded(methods)).visit(cookie)).toBe(outcome);
});

test('a session ends with the password that opened it, though its login has another', async () => {
  const before = await guarded(plain('one') + plain('two'));
  const after = await guarded(plain('one'));
  const outcomes = [await after.visit(await before.logIn('one')), await after.visit(await before.logIn('two'))];
  expect(outcomes).toEqual(['sample', 401]);
});

test.each([
  [line('x', 'other') + line('example'), 'sample'],
  [line('new'), 401],
  [line('example', 'other'), 401],
])('when the password file becomes %j, a session gives %s', async (text, outcome) => {
  const { root, logIn, visit } = await guarded(HTPASSWD, { files: { passwords: line('example') } });
  const cookie = await logIn();
  expect(await visit(cookie)).toBe('sample');
  fs.writeFileSync(`${root}/new`, text);
  fs.renameSync(`${root}/new`, `${root}/passwords`);
  await freshness();
  expect(await visit(cookie)).toBe(outcome);
});

test('what the cookie says of the password depends on the key', async () => {
  const stampUnder = async (key) =>
    decodeJwt((await (await guarded(plain('example'), { files: { key } })).logIn()).split('=')[1]).stamp;
  expect(await stampUnder(KEY)).not.toBe(await stampUnder('j'.repeat(32)));
});

test('a token of an unknown version is no session', async () => {
  const { logIn, visit } = await guarded(plain('example'));
  const [name, token] = (await logIn()).split('=');
  const withVersion = async (ver) =>
    `${name}=${await new SignJWT({ ...decodeJwt(token), ver }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(KEY))}`;
  expect([await visit(await withVersion(2)), await visit(await withVersion(3))]).toEqual(['sample', 401]);
});

test('a session follows its login even if a hook has renamed the user', async () => {
  function onCredentials(request) {
    request.credentials = { user: 'Sam' };
    return next();
  }
  const before = await guarded(plain('example'), { hooks: { onCredentials } });
  const cookie = await before.logIn();
  expect(await (await guarded(plain('example'))).visit(cookie)).toBe('Sam');
  expect(await (await guarded(plain('new'))).visit(cookie)).toBe(401);
});

test.each([
  [plain('example'), 'sample'],
  [plain('new'), 'sample'],
  [HTPASSWD, 'sample'],
  [plain('example', 'other'), 401],
])('under %s, a cookie of version 1 gives %s', async (methods, outcome) => {
  vi.useFakeTimers({ toFake: ['Date'], now: (decodeJwt(VERSION_1.split('=')[1]).exp - 3600) * 1000 });
  onTestFinished(() => vi.useRealTimers());
  const { visit } = await guarded(methods, { files: { passwords: line('example') } });
  expect(await visit(VERSION_1)).toBe(outcome);
});

describe("a third party's method", () => {
  const providing = (check) => ({ provides: { passwordMethods: { own: { create: () => check } } } });

  test('needs no fingerprint, and does not keep the sessions of other methods alive', async () => {
    const own = providing((_, password) => password === 'own');
    const before = await guarded(`${plain('example')}<own/>`, own);
    const { visit } = await guarded('<own/>', own);
    expect([await visit(await before.logIn('own')), await visit(await before.logIn())]).toEqual(['sample', 401]);
  });

  test('ends sessions by changing the fingerprint', async () => {
    let fingerprint = 'one';
    const check = Object.assign(() => true, { fingerprint: async () => fingerprint });
    const { logIn, visit } = await guarded('<own/>', providing(check));
    const cookie = await logIn();
    const outcomes = [];
    for (fingerprint of ['one', 'two', undefined]) outcomes.push(await visit(cookie));
    expect(outcomes).toEqual(['sample', 401, 401]);
  });
});

test.each([
  ['of a later version', { ver: 99 }],
  ['whose login is no text', { ver: 1, login: 7 }],
])('a well-signed session %s is refused', async (_, change) => {
  const { logIn, visit } = await guarded(plain('example'));
  const [name, token] = (await logIn()).split('=');
  async function signedWith(claims) {
    const unsigned = new SignJWT({ ...decodeJwt(token), ...claims }).setProtectedHeader({ alg: 'HS256' });
    return `${name}=${await unsigned.sign(Buffer.from(KEY))}`;
  }
  expect([await visit(await signedWith({})), await visit(await signedWith(change))]).toEqual(['sample', 401]);
});
