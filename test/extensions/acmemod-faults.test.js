import { createHash, createPublicKey, generateKeyPairSync } from 'node:crypto';
import fs from 'node:fs';
import { decodePem } from 'ozoned/toolkit';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { nextBackOff, parseBackOff } from '../../dist/extensions/acmemod/back-off.js';
import { parseBundle } from '../../dist/extensions/acmemod/bundle.js';
import { Failure } from '../../dist/extensions/acmemod/failure.js';
import { x509 } from '../../dist/extensions/acmemod/x509.js';
import { eventually } from '../support/command.js';
import { writeFiles } from '../support/files.js';
import { HANG_UP } from './acme-authority.js';
import { scene, sharedStore, spy } from './acme-scene.js';

const DAY = 86_400_000;
const problem = (status, type, detail, headers) => ({ status, headers, body: { type: `acme:error:${type}`, detail } });
const AWAY = problem(503, 'serverInternal', 'away', { 'retry-after': '3600' });
const count = ({ requests }, prefix) => requests.filter((path) => path.startsWith(prefix)).length;
const isFirst = ({ requests }, path) => requests.filter((one) => one === path).length === 1;
const retry = ({ context }) => context.broadcast('acmemod:retry');
const status = ({ context }) => context.provided('status').get('acmemod')(context).join();

/** Returns a function that moves the clock on. */
function movableClock() {
  const now = Date.now;
  let ahead = 0;
  const mock = vi.spyOn(Date, 'now').mockImplementation(() => now() + ahead);
  onTestFinished(() => mock.mockRestore());
  return (milliseconds) => {
    ahead += milliseconds;
  };
}

describe('a passing fault costs no second order and no back-off', () => {
  test.each([
    [503, /./],
    [404, /^\/\w+\/\d/],
    [429, /^\/(order|finalize)/],
  ])('a %i for the first request to each of %s', async (code, paths) => {
    const { authority, start } = await scene();
    authority.intercept = (path) => paths.test(path) && isFirst(authority, path) && { status: code, body: 'no' };
    const one = await start();
    await one.certified();
    expect([authority.orders.length, one.logs]).toEqual([1, []]);
  });

  test.each(['/challenge', '/finalize', '/certificate'])('a lost reply to %s', async (prefix) => {
    const { authority, start } = await scene();
    authority.alter = (path) => path.startsWith(prefix) && isFirst(authority, path) && HANG_UP;
    const one = await start();
    await one.certified();
    expect([authority.orders.length, count(authority, prefix), one.logs]).toEqual([1, 2, []]);
  });

  test('a stale "ready" after finalization', async () => {
    const { authority, start } = await scene();
    const stale = ['processing', 'ready', 'ready'];
    authority.alter = (_, { body }) =>
      body?.certificate && stale.length > 0 && { body: { ...body, status: stale.shift(), certificate: undefined } };
    const one = await start();
    await one.certified();
    expect([authority.orders.length, count(authority, '/finalize'), stale, one.logs]).toEqual([1, 1, [], []]);
  });

  test('a short Retry-After is waited for', async () => {
    const { authority, start } = await scene();
    const times = [];
    authority.intercept = (path) =>
      path === '/order' && times.push(Date.now()) === 1 && problem(429, 'rateLimited', 'busy', { 'retry-after': '2' });
    const one = await start();
    await one.certified();
    expect(times[1] - times[0]).toBeGreaterThan(1900);
    expect(one.logs).toEqual([]);
  });
});

describe('an order is kept', () => {
  test.each(['/authorization', '/finalize', '/certificate'])('across a restart while %s is away', async (prefix) => {
    const { authority, start } = await scene({ intercept: (path) => path.startsWith(prefix) && AWAY });
    const first = await start();
    await first.logged(/answered 503: away/);
    await first.server.close();
    authority.intercept = undefined;
    // Another attribute ends the back-off.
    await (await start({ acme: 'challenge="http-01"' })).certified();
    expect(authority.orders).toHaveLength(1);
  });

  test('while the download answers 404 and the store is emptied, and is removed afterwards', async () => {
    const { authority, start } = await scene({
      intercept: (path) => path.startsWith('/certificate') && { status: 404 },
    });
    const store = sharedStore();
    const one = await start(store);
    await one.logged(/answered 404/);
    store.values.clear();
    authority.intercept = undefined;
    await one.certified();
    expect(authority.orders).toHaveLength(1);
    await eventually(() => expect([...store.values.keys()].join()).not.toMatch(/orders|back-off/));
  });

  test.each([
    ['is invalid', { body: { status: 'invalid' } }],
    ['is forgotten', { status: 404 }],
    ["is another account's", problem(403, 'unauthorized', 'not yours')],
  ])('until it %s', async (_, response) => {
    const { authority, start } = await scene({ intercept: (path) => path === '/authorization/0' && AWAY });
    const lent = spy();
    const one = await start(lent);
    await one.logged(/away/);
    authority.intercept = (path) => path === '/order/0' && response;
    await eventually(async () => {
      if (status(lent).includes('away')) await retry(lent);
      await one.serial();
    });
    expect(authority.orders.map((order) => order.status)).toEqual(['pending', 'valid']);
  });
});

describe('refusals', () => {
  test('outages do not lengthen the wait after a refusal, nor the reverse', () => {
    const fail = (last, isRefusal) =>
      parseBackOff(JSON.stringify(nextBackOff(last, new Failure('', { isRefusal }), 0)));
    const refused = [false, false, false, false, false, true].reduce(fail, undefined);
    expect(refused.failures).toBe(6);
    expect(refused.until).toBeLessThanOrEqual(12 * 60_000);
    expect(fail(refused, false).until).toBeLessThanOrEqual(6000);
    expect(fail(fail(refused, false), true).until).toBeGreaterThanOrEqual(20 * 60_000);
  });

  test('a failed validation that stays pending shows its cause, and the next challenge is tried', async () => {
    const { authority, start } = await scene({ keepsPending: true, unreachable: () => true });
    authority.alter = (_, usual) =>
      usual.body?.challenges?.[0].error && { ...usual, headers: { 'retry-after': '86400' } };
    await (await start()).logged(/http-01 failed: connection refused.*tls-alpn-01 failed: connection refused/);
  });

  test('a deactivated account is replaced once, for all names', async () => {
    const { authority, start } = await scene();
    const first = await start();
    await first.certified();
    await first.server.close();
    for (const account of authority.accounts.values()) account.isDeactivated = true;
    const second = await start({ names: 'b.test c.test' });
    for (const name of ['b.test', 'c.test']) await second.certified(name);
    expect([authority.accounts.size, second.logs]).toEqual([2, [expect.stringContaining('is deactivated')]]);
  });

  test('the link that unpauses a name is logged whole', async () => {
    const link = `https://portal.example/sfe/v1/unpause?jwt=${'x'.repeat(900)}`;
    const paused = problem(429, 'rateLimited', `No certificates for a.test. Please visit: ${link}`);
    const one = await (await scene({ intercept: (path) => path === '/order' && paused })).start();
    await one.logged(/open that link/);
    expect(one.logs.join()).toContain(`${link} `);
    expect(one.logs.join()).not.toContain('Wait for');
  });

  test('a profile is asked for, and one that is not offered is explained', async () => {
    const { authority, start } = await scene({ profiles: { classic: '', shortlived: '' } });
    await (await start({ acme: 'profile="short"' })).logged(/profile "short".*"classic","shortlived"/);
    await (await start({ acme: 'profile="shortlived"' })).certified();
    expect(authority.orders.map(({ profile }) => profile)).toEqual(['shortlived']);
  });
});

test('a renewal that the store prevents counts as failing, and is an error every day', async () => {
  const advance = movableClock();
  const { start } = await scene();
  const store = sharedStore();
  const first = await start(store);
  await first.certified();
  await first.server.close();
  store.isDown = true;
  advance(70 * DAY);
  const one = await start(store);
  const reminders = () =>
    one.logs.filter((line) => /a\.test is overdue, and it expires .*store fails: down/.test(line));
  await eventually(async () => expect(await one.metrics()).toMatch(/order_failures\{name="a.test"\} [2-9]/));
  expect(reminders()).toHaveLength(1);
  advance(DAY);
  await eventually(() => expect(reminders()).toHaveLength(2));
});

test.each(['files', 'store'])('what version 1 left in the %s is used whole', async (place) => {
  const { authority, root, start } = await scene();
  const sha256 = (value) => createHash('sha256').update(JSON.stringify(value));
  const hash = (value) => sha256(value).digest('hex').slice(0, 12);
  const folder = `acme/127.0.0.1-${hash(authority.directory)}`;
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const { crv, kty, x, y } = createPublicKey(privateKey).export({ format: 'jwk' });
  const jwk = { crv, kty, x, y };
  authority.accounts.set(new URL(`/account/${sha256(jwk).digest('base64url')}`, authority.directory).href, { jwk });
  const ca = await x509('rootCertificate', 90);
  const texts = {
    [`${folder}/accounts/${hash(['ann@example.org', null])}`]: privateKey.export({ type: 'pkcs8', format: 'pem' }),
    [`${folder}/certificates/a.test`]: await x509('serverCertificate', ['a.test'], 90, parseBundle(ca, [])),
  };
  const store = sharedStore();
  const lent = spy();
  const extensions = [...store.extensions, ...lent.extensions];
  await start({ extensions, listens: false });
  const settings = {
    directory: authority.directory,
    email: 'ann@example.org',
    challenges: ['http-01', 'tls-alpn-01'],
    ca: decodePem(Buffer.from(authority.ca)),
  };
  const backOff = `${folder}/back-off/c.test/${hash([settings, null, lent.context.server.ports])}`;
  store.values.set(backOff, JSON.stringify({ failures: 3, until: Date.now() + DAY, cause: 'refused' }));
  for (const [key, text] of Object.entries(texts)) {
    if (place === 'store') store.values.set(key, text);
    else writeFiles(root, { [`data/${key}.pem`]: text });
  }

  const one = await start({ names: 'a.test b.test c.test', extensions });
  await one.serial('a.test', ca);
  await one.certified('b.test');
  expect(await one.metrics()).toContain('order_failures{name="c.test"} 3\n');
  expect([authority.accounts.size, authority.orders.map(({ name }) => name), one.logs]).toEqual([1, ['b.test'], []]);
  for (const [key, text] of Object.entries(texts)) {
    expect([store.values.get(key), fs.readFileSync(`${root}/data/${key}.pem`, 'utf8')]).toEqual([text, text]);
  }
});

describe('renewal information', () => {
  const days = (from, to) => {
    const [start, end] = [from, to].map((day) => new Date(Date.now() + day * DAY).toISOString());
    return { body: { suggestedWindow: { start, end }, explanationURL: 'https://status.example/1' } };
  };
  /** Each certificate begins later than the one before, even within one second. */
  async function advised(window) {
    const made = await scene({ window });
    made.authority.validity = () => [Date.now() - 60_000 + 2000 * made.authority.orders.length, Date.now() + 90 * DAY];
    const lent = spy();
    return { ...made, lent, one: await made.start(lent) };
  }

  test('a window that moves into the past renews at once, and the order names what it replaces', async () => {
    const advance = movableClock();
    const { authority, one, start } = await advised(() => days(59, 61));
    const serial = await one.certified();
    await eventually(() => expect(count(authority, '/renewal')).toBe(1));
    await one.server.close();
    authority.window = ({ id }) => (id === 0 ? days(-2, -1) : days(59, 61));
    advance(DAY / 4 + 1000);
    authority.validity = () => [Date.now() - DAY / 4 - 2000, Date.now() + 90 * DAY];
    const second = await start();
    await eventually(async () => expect(await second.serial()).not.toBe(serial));
    expect(authority.orders.map(({ replaces }) => replaces)).toEqual([undefined, authority.orders[0].certId]);
    expect(second.logs).toEqual([expect.stringContaining('renewed now: see https://status.example/1')]);
  });

  test.each([
    ['an earlier window is followed', days(10, 11), 10, 11],
    ['a later window is followed', days(70, 71), 70, 71],
    ['a window after expiry leaves a tenth of the lifetime', days(95, 96), 81, 81],
    ['a window that ends before it starts is ignored', days(-1, -2), 57, 60],
    ['a window around the whole lifetime is ignored', days(-9000, 9000), 57, 60],
    ['an error is ignored', { status: 500 }, 57, 60],
  ])('%s', async (_, response, from, to) => {
    const { authority, lent } = await advised(() => response);
    await eventually(() => {
      expect(count(authority, '/renewal')).toBe(1);
      const day = (Date.parse(/renewal (\S+)/.exec(status(lent))[1]) - Date.now()) / DAY;
      expect([day > from - 0.1, day < to + 0.1]).toEqual([true, true]);
    });
    expect(authority.orders).toHaveLength(1);
  });

  test('an authority that wants every certificate renewed at once meets the back-off', async () => {
    const { authority, one } = await advised(() => days(-2, -1));
    await one.logged(/already asks for the new certificate.*next try/);
    expect(authority.orders).toHaveLength(2);
  });

  test('an order that may not replace the certificate is placed without saying so', async () => {
    const { authority, one } = await advised(({ id }) => (id === 0 ? days(-2, -1) : days(59, 61)));
    const isSecond = () => authority.requests.filter((path) => path === '/order').length === 2;
    authority.intercept = (path) => path === '/order' && isSecond() && problem(409, 'alreadyReplaced', 'no');
    await eventually(() => expect(authority.orders[1]).toMatchObject({ status: 'valid', replaces: undefined }));
    expect(one.logs.join()).not.toContain('cannot get');
  });
});
