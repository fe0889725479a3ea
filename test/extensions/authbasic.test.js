import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { ozoned } from '../support/command.js';
import { freshness, isRoot, tempTree, writeFiles } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const PASSWORD = 'pä:ss';
/** What Apache's htpasswd writes for that password. */
const HASHES = {
  bcrypt: '$2y$04$bf/jr4cvkKQ.yYRA639WG.4r/GqBfWjWSR67mBTWSLFJXIPre.1xu',
  apr1: '$apr1$R6rY2j6.$2Kad2LCi/vXX.mxGJDiHq1',
  sha: '{SHA}bGkQtTTkOUsshX+8+f+zizTHrUw=',
  sha256: '$5$iYFbIwbmuFybLdnk$DlXL8H2NVXrjMp1X74XbC1h8McRCFZyi6TIUA6rCUJ1',
  sha512: '$6$4ybZ4wp3b9kGPnoK$cJus0zoUctHFvFlXcKpS0oIbRKbFWVYMgLVphlcyGltGn.Ai9X2SD5aYPeQyy1bG7oLSSLRkNvruf3valPig31',
  rounds1000:
    '$6$rounds=1000$59a.pJiSMYjfuXJy$.TAkxz44vcdWklW8gXlPcxKQTCOjymutzkKKPPaeqqvm9cU1BjzElzDiJSYj3V6NHNCd6tDCTjCwbPpyxpD6H/',
  rounds100001: '$5$rounds=100001$jHKKgDaLpAH2j5CN$MTm9U03BkEGa6OB1neFu9Ums/wgu45NL8/UnTjG5xUA',
  cost10: '$2y$10$KnnGRTYwSRfK7ynHshK5CebSpbcNZfE7hmIRs3gdK0Q8HiK84zB7W',
  cost12: '$2y$12$7t0NCVpBFaEvtw3zVyxqVubht/Z.LM0rlbo/EYSDuerE.j2ih8bIW',
  cost13: '$2y$13$ZzyaRYn/s4Gp/TD6XGckqOrfvRni1dvo56Ocg.4WlrNF9VbSdqDY.',
  crypt: 'WeWOPiXya648c',
};
const QUICK = `ann:${HASHES.sha}\n`;
const SLOW = `ann:${HASHES.cost10}\n`;

const loads = ['authbasic', 'staticmod', 'userconf', 'extendconfiguration'];
const WWW = '<static dir="@ROOT@/www"/>';
const USERS =
  '<userconf regexp="~([^/]*)/(.*)" conf="@ROOT@/\\1/rules" prefix="~\\1" url="\\2" localpath="@ROOT@/\\1/www"/>';
const guard = (methods) => `<authbasic realm="r">${methods}</authbasic>`;
const byFile = (file) => guard(`<htpasswd file="${file}"/>`);
const basic = (pair, encoding) => ({ authorization: `Basic ${Buffer.from(pair, encoding).toString('base64')}` });

async function guarded(host, files, extensions) {
  const made = await site({ loads, host, extensions, files: { 'www/a.txt': 'A', ...files } });
  const login = async (pair = `ann:${PASSWORD}`, url = '/a.txt', more = {}) =>
    (await made.get(url, { headers: basic(pair), ...more })).status;
  return { ...made, login };
}

const aboutFiles = (logs) => logs.filter(({ msg }) => msg !== 'wrong password');

describe('<authbasic>', () => {
  const PLAIN = guard(`<plain login="bob" password="b"/><plain login="ann" password="${PASSWORD}"/>`);

  test('admits the pairs that it holds and no mixture of them, and logs who came', async () => {
    const { login, accessLog } = await guarded(PLAIN + WWW);
    const refused = ['ann:b', 'ann:', 'ann', `Ann:${PASSWORD}`, ':', 'bob:b\0', 'bob\n:b'];
    for (const pair of refused) expect(await login(pair), pair).toBe(401);
    expect([await login(), await login('bob:b')]).toEqual([200, 200]);
    expect(accessLog.map((line) => JSON.parse(line).user)).toEqual([...refused.map(() => undefined), 'ann', 'bob']);
  });

  test('reads the scheme in any case, and Latin-1 where it is not UTF-8', async () => {
    const { get } = await guarded(PLAIN + WWW);
    const { authorization } = basic(`ann:${PASSWORD}`, 'latin1');
    expect((await get('/a.txt', { headers: { authorization: authorization.replace('Basic', 'bASIC') } })).body).toBe(
      'A',
    );
  });

  test('keeps the realm inside its quotes', async () => {
    const { get } = await guarded('<authbasic realm="a&quot;b&#10;€"><plain login="a" password="b"/></authbasic>');
    const challenge = Buffer.from((await get('/')).headers['www-authenticate'], 'latin1').toString();
    expect(challenge).toBe('Basic realm="a\\"b €", charset="UTF-8"');
  });

  test("takes an extension's method, which admits by true alone and is not for users unless it says so", async () => {
    const token = { create: () => (_, password) => password === 'yes' || 'no' };
    const extensions = [{ name: 'tokens', provides: { passwordMethods: { token } } }];
    const host = USERS + guard('<token/>') + WWW;
    const { login, logs } = await guarded(host, { 'ann/rules': guard('<token/>') }, extensions);
    expect([await login('a:yes'), await login('a:no'), await login('a:yes', '/~ann/')]).toEqual([200, 401, 500]);
    expect(logs.at(-1).msg).toContain("<token> is not allowed in a user's file");
  });

  test.each([
    [guard(''), /:6:2: there is no way to log in/],
    [guard('<plian login="a" password="b"/>'), /unknown tag <plian>.*plain/s],
    [guard('<plain login="a:b" password="b"/>'), /:6:29: a login cannot contain a colon/],
  ])('refuses %s', async (host, message) => {
    await expect(guarded(host)).rejects.toThrow(message);
  });
});

describe('a password file', () => {
  const HOST = byFile('@ROOT@/www/passwords') + WWW;

  test.each(['bcrypt', 'apr1', 'sha'])('with a %s hash admits that login with that password alone', async (kind) => {
    const { login } = await guarded(HOST, { 'www/passwords': `ann:${HASHES[kind]}\n` });
    const tries = [undefined, undefined, 'ann:pa:ss', 'ann:', `ann:${HASHES[kind]}`, `bob:${PASSWORD}`];
    expect(await Promise.all(tries.map((pair) => login(pair)))).toEqual([200, 200, 401, 401, 401, 401]);
    expect([await login(), await login(`bob:${PASSWORD}`)]).toEqual([200, 401]);
  });

  test.each([
    [HASHES.sha256, PASSWORD],
    [HASHES.sha512, PASSWORD],
    [HASHES.rounds1000, PASSWORD],
    ['$5$BOzaJ2wg2R6Je0oR$mWhjc0SZnDSWfBN0a4EI6LXMHn/BcHxJBV23D1gFXwB', 'p'.repeat(32)],
    [
      '$6$e/.vfjffyIrd6HMU$BDj6VWo/5nw9UdoURWFlzSFS06VqFQijxZGKept2gt2c1IscbV81OjEgKxONzAmcFR2MtPlCIzZNwtnCbLX9a.',
      'p'.repeat(64),
    ],
  ])('may hold the SHA-crypt hash %s', async (hash, password) => {
    const { login } = await guarded(HOST, { 'www/passwords': `ann:${hash}` });
    expect([await login(`ann:${password}`), await login(`ann:${password}x`)]).toEqual([200, 401]);
  });

  test('may have a BOM, comments and CRLF; other hashes are skipped with one warning', async () => {
    const lines = [`\uFEFFann:${HASHES.sha}:note`, `#bob:${HASHES.sha}`, '', `cy:${HASHES.crypt}`, `di:${PASSWORD}`];
    const { login, logs } = await guarded(HOST, { 'www/passwords': lines.join('\r\n') });
    const statuses = await Promise.all(['ann', '#bob', 'cy', 'di'].map((name) => login(`${name}:${PASSWORD}`)));
    expect(statuses).toEqual([200, 401, 401, 401]);
    expect(aboutFiles(logs)).toMatchObject([{ msg: expect.stringMatching(/passwords:4: 2 line\(s\) are skipped/) }]);
  });

  test.each([
    ['small', ''],
    ['large', '# padding\n'.repeat(30_000)],
  ])('is read again when it changes, if it is %s, and a remembered password ends with its line', async (_, padding) => {
    const { login, root } = await guarded(HOST, { 'www/passwords': padding + QUICK });
    const after = async (text) => {
      writeFiles(root, { 'www/passwords': padding + text });
      await freshness();
      return [await login(), await login(`bob:${PASSWORD}`)];
    };
    expect(await login()).toBe(200);
    expect(await after(`bob:${HASHES.sha}\n`)).toEqual([401, 200]);
    expect(await after(`ann:${HASHES.sha.replace('b', 'c')}\n${QUICK}`)).toEqual([401, 401]);
    expect(await after('')).toEqual([401, 401]);
  });

  test('is still read for others when the first to ask leaves', async () => {
    const { login } = await guarded(HOST, { 'www/passwords': '# padding\n'.repeat(300_000) + QUICK });
    const client = new AbortController();
    const first = login(undefined, undefined, { signal: client.signal }).catch(() => 'left');
    const second = login();
    setImmediate(() => client.abort());
    expect([await first, await second]).toEqual(['left', 200]);
  });

  test('that is missing warns at load, and admits nobody until it is there', async () => {
    const { login, logs, root } = await guarded(HOST);
    expect(await login()).toBe(500);
    expect(JSON.stringify(logs)).toMatch(/passwords cannot be reached.*passwords is missing/);
    writeFiles(root, { 'www/passwords': QUICK });
    await freshness();
    expect(await login()).toBe(200);
  });

  test('is neither served nor listed, by any site or under any name', async () => {
    const host = `<listdirs value="true"/>${WWW}<site path="in">${byFile('@ROOT@/named')}</site>`;
    const files = { 'www/passwords': QUICK, named: { link: 'www/passwords' }, 'www/alias': { link: 'passwords' } };
    const { get } = await guarded(host, files);
    expect([(await get('/passwords')).status, (await get('/alias')).status]).toEqual([404, 404]);
    const { body } = await get('/');
    expect(body).toContain('a.txt');
    expect(body).not.toContain('passwords');
  });
});

describe('wrong passwords in bulk', () => {
  const GUESSES = 24;
  const HOST = `${USERS}<site path="slow">${byFile('@ROOT@/slow')}${WWW}</site>
    <site path="quick">${byFile('@ROOT@/quick')}${WWW}</site>${WWW}`;

  /** Equal attempts share one check, even with those that an earlier test left waiting. */
  const wrong = () => `ann:${randomUUID()}`;

  /** A right password is remembered, so each test logs in under a name that no other has used. */
  async function busy(files) {
    const name = randomUUID();
    const lines = { slow: `${SLOW}${name}:${HASHES.sha}`, quick: `${name}:${HASHES.sha}` };
    const made = await guarded(HOST, { ...lines, ...files });
    return { ...made, enter: (url, more) => made.login(`${name}:${PASSWORD}`, url, more) };
  }

  /** Sends the guesses and, once the first is answered, `other`. Tells how many were answered before that was. */
  async function overtake(guess, other) {
    const refusals = [];
    const clients = Array.from({ length: GUESSES }, () => new AbortController());
    const guesses = clients.map(async ({ signal }, n) => refusals.push(await guess(n, { signal })));
    await Promise.race(guesses);
    const outcome = { status: await other(), answered: refusals.length };
    for (const client of clients) client.abort();
    await Promise.allSettled(guesses);
    expect(new Set(refusals)).toEqual(new Set([401]));
    return outcome;
  }

  test.each([
    ['a page without a password', '/a.txt', '127.0.0.1'],
    ["a login on another site's file", '/quick/a.txt', '127.0.0.1'],
    ["another client's login on the same file", '/slow/a.txt', '192.0.2.1'],
  ])('are overtaken by %s', async (_, url, remoteAddress) => {
    const { login, enter } = await busy();
    const { status, answered } = await overtake(
      (_, more) => login(wrong(), '/slow/a.txt', more),
      () => enter(url, { remoteAddress }),
    );
    expect(status).toBe(200);
    expect(answered).toBeLessThan(GUESSES / 2);
  });

  test('earn a user no more turns for having many files', async () => {
    const names = Array.from({ length: GUESSES }, (_, n) => `p${n}`);
    const files = Object.fromEntries(names.map((name) => [`ann/${name}`, SLOW]));
    const rules = names.map((name) => `<site path="${name}">${byFile(name)}</site>`).join('');
    const { login, enter } = await busy({ ...files, 'ann/rules': rules });
    const { status, answered } = await overtake(
      (n, more) => login(wrong(), `/~ann/p${n}/`, more),
      () => enter('/quick/a.txt'),
    );
    expect(status).toBe(200);
    expect(answered).toBeLessThan(GUESSES / 2);
  });

  test('get 503 once too many wait, and hold no place once their client has left', async () => {
    const { get, enter } = await busy();
    const clients = Array.from({ length: 40 }, () => new AbortController());
    const guesses = clients.map(({ signal }) => get('/slow/a.txt', { headers: basic(wrong()), signal }));
    expect(await Promise.race(guesses)).toMatchObject({ status: 503, headers: { 'retry-after': '1' } });
    for (const client of clients) client.abort();
    await Promise.allSettled(guesses);
    expect(await enter('/slow/a.txt')).toBe(200);
  });
});

describe("in a user's file", () => {
  async function home(file, files, before = '') {
    const own = { 'ann/rules': `${byFile(file)}<static dir="."/>`, 'ann/www/a.txt': 'A', outside: QUICK, ...files };
    const made = await guarded(before + USERS, own);
    return { ...made, enter: (name = 'ann') => made.login(`${name}:${PASSWORD}`, '/~ann/a.txt') };
  }

  test("the password file starts at that file's folder and is not served, and the login is not logged", async () => {
    const { enter, login, accessLog } = await home('www/passwords', { 'ann/www/passwords': QUICK });
    expect([await enter(), await enter('bob'), await login(undefined, '/~ann/passwords')]).toEqual([200, 401, 404]);
    expect(JSON.parse(accessLog[0]).user).toBeUndefined();
  });

  test.each(['@ROOT@/outside', '../outside', 'www/../../outside'])('%s closes the site', async (file) => {
    const { enter, logs } = await home(file);
    expect(await enter()).toBe(500);
    expect(logs[0].msg).toMatch(/rules:1:\d+: a user's password file must lie in or below/);
  });

  test.each([
    ['link', { link: '../outside' }],
    ['link/outside', { link: '..' }],
  ])('%s is reached under the link policy', async (file, link) => {
    const refusing = await home(file, { 'ann/link': link }, '<followsymlinks value="never"/>');
    const matching = await home(file, { 'ann/link': link });
    expect([await refusing.enter(), await matching.enter()]).toEqual([500, 200]);
  });

  test.runIf(isRoot)("a link to another owner's password file is refused", async () => {
    const { enter } = await home('link', { 'ann/link': { link: '../outside', uid: 12345 } });
    expect(await enter()).toBe(500);
  });

  test('a password file above 256 KiB, or a folder, admits nobody', async () => {
    const { enter, root } = await home('passwords', { 'ann/passwords': QUICK.padEnd(256 * 1024 + 1, '\n') });
    expect(await enter()).toBe(500);
    fs.rmSync(`${root}/ann/passwords`);
    fs.mkdirSync(`${root}/ann/passwords`);
    await freshness();
    expect(await enter()).toBe(500);
  });

  test('a hash of more than 100,000 rounds is skipped', async () => {
    const { enter, logs } = await home('passwords', {
      'ann/passwords': `bob:${HASHES.rounds100001}\nann:${HASHES.sha512}`,
    });
    expect([await enter(), await enter('bob')]).toEqual([200, 401]);
    expect(aboutFiles(logs)).toMatchObject([{ msg: expect.stringMatching(/passwords:1: .*up to 100000 rounds/) }]);
  });

  test('a bcrypt cost above 12 is skipped', async () => {
    const { enter, logs } = await home('passwords', { 'ann/passwords': `bob:${HASHES.cost13}\nann:${HASHES.cost12}` });
    expect([await enter(), await enter('bob')]).toEqual([200, 401]);
    expect(aboutFiles(logs)).toMatchObject([{ msg: expect.stringMatching(/passwords:1: .*up to cost 12/) }]);
  });
});

test.each([
  ['passwords', '', /stop-all 401 +a\.conf:6\n +the request has no Basic credentials/],
  ['passwords', 'ann:wrong', /the password of ann is wrong/],
  ['passwords', `ann:${PASSWORD}`, /<authbasic> next.*\n +logged in as ann/],
  ['none', 'ann:wrong', /<authbasic> failed.*\n +the password file .*none is missing/],
])('explain says why, for the file %s and "%s"', async (file, pair, reason) => {
  const root = tempTree({ 'a.conf': configuration({ loads, host: byFile(file) }), passwords: QUICK });
  const header = `Authorization: ${basic(pair).authorization}`;
  expect((await ozoned(['explain', '-c', 'a.conf', '/', '-H', header], root)).output).toMatch(reason);
});
