import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { eventually } from '../support/command.js';
import { freshness, isRoot, writeFiles } from '../support/files.js';
import { site } from '../support/site.js';
import { record } from './fastcgi-records.js';

const CONF = 'home/ann/.ocsigen';
const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const MEMBER = { headers: { authorization: 'Basic YTpi' } };

/** Ann's file holds `rules`. Each of `pages` is a file in her folder, whose text is its name unless given. */
async function ann(rules, pages = {}, { attributes = '', after = '', files, extensions } = {}) {
  const all = { 'index.html': 'index.html', 'a.txt': 'a.txt', 'club/b.txt': 'club/b.txt', ...pages };
  const made = await site({
    loads: ['userconf'],
    extensions,
    host: `<userdirs homes="@ROOT@/home" ${attributes}/>${after}`,
    files: {
      [CONF]: rules,
      ...Object.fromEntries(Object.entries(all).map(([name, text]) => [`home/ann/public_html/${name}`, text])),
      ...files,
    },
  });
  const get = (path, options) => made.get(`/~ann/${path}`, options);
  const status = async (path, options) => (await get(path, options)).status;
  return {
    ...made,
    request: made.get,
    get,
    status,
    statuses: (...paths) => Promise.all(paths.map((one) => status(one))),
  };
}

describe("the user's folder is the last step", () => {
  test('so a header or an error page written first does not let it past a password', async () => {
    const rules = `<outputfilter header="x-a" dest="1"/><static code="404" dest="a.txt"/><site path="club">${LOGIN}</site>`;
    const { get, status } = await ann(rules);
    expect(await status('club/b.txt')).toBe(401);
    expect(await get('club/b.txt', MEMBER)).toMatchObject({ body: 'club/b.txt', headers: { 'x-a': '1' } });
    expect(await get('gone')).toMatchObject({ status: 404, body: 'a.txt', headers: { 'x-a': '1' } });
  });

  test.each([
    ['<site path="club"><rewrite regexp="([^.]*)" url="\\1.txt" continue="true"/></site>', 'club/b', 'club/b.txt'],
    ['<ifnotfound><rewrite regexp=".*" url="a.txt" continue="true"/></ifnotfound>', 'gone', 'a.txt'],
    ['<ifnotfound><rewrite regexp=".*" url="a.txt" continue="true"/></ifnotfound>', 'club/b.txt', 'club/b.txt'],
    ['<ifnotfound><rewrite regexp=".*" url="a.txt"/></ifnotfound>', 'gone', 'a.txt'],
    ['<site path="club"><defaultindex><index>b.txt</index></defaultindex></site>', 'club/', 'club/b.txt'],
  ])('and obeys %s for %s', async (rules, path, body) => {
    expect(await (await ann(rules)).get(path)).toMatchObject({ status: 200, body });
  });

  test('and its files pass the filters of their own site alone', async () => {
    const { get } = await ann('<site path="club"><cors/></site>');
    const allowed = async (path) =>
      (await get(path, { headers: { origin: 'http://o.test' } })).headers['access-control-allow-origin'];
    expect([await allowed('club/b.txt'), await allowed('a.txt')]).toEqual(['http://o.test', undefined]);
  });

  test('unless the rules refuse all that they do not serve', async () => {
    const { statuses } = await ann('<static dir="club"/><ifnotfound><forbidden/></ifnotfound>');
    expect(await statuses('b.txt', 'a.txt')).toEqual([200, 403]);
  });
});

describe('a protected folder', () => {
  test.each([
    `<site path="in">${LOGIN}<static dir="club"/></site><static dir="."/>`,
    `<site path="in">${LOGIN}</site><static regexp="in/(.*)" dest="club/\\1"/>`,
    `<site path="in">${LOGIN}<rewrite regexp="(.*)" url="club/\\1"/></site>`,
    `<site path="in"><if><not><ssl/></not><then>${LOGIN}<static dir="club"/></then></if></site>`,
  ])('is open only to members under %s', async (rules) => {
    const { status, statuses } = await ann(`<listdirs value="true"/>${rules}`, { alias: { link: 'club' } });
    expect(await statuses('in/b.txt', 'club/b.txt', 'club/', 'alias/b.txt', 'a.txt')).toEqual([
      401, 401, 401, 401, 200,
    ]);
    expect(await status('in/b.txt', MEMBER)).toBe(200);
  });

  test('stays open where the user publishes it too', async () => {
    const rules = `<site path="in">${LOGIN}<static dir="club"/></site><site path="club"><static dir="club"/></site>`;
    expect(await (await ann(rules)).status('club/b.txt')).toBe(200);
  });

  test('is not opened by another password on the way to it', async () => {
    const other = LOGIN.replace('login="a"', 'login="z"');
    const rules = `<site path="in">${other}<static dir="club"/></site><site path="all">${LOGIN}<static dir="."/></site>`;
    expect(await (await ann(rules)).status('all/club/b.txt', MEMBER)).toBe(401);
  });

  test('is not one that is merely chosen by language', async () => {
    const rules = '<if><header name="accept-language" regexp="fr"/><then><static dir="club"/></then></if>';
    expect(await (await ann(rules)).status('club/b.txt')).toBe(200);
  });

  test('keeps its hidden files hidden under its own name, in listings too', async () => {
    const hide = '<hidefile><extension ext="bak"/></hidefile>';
    const rules = `<listdirs value="true"/><site path="in">${hide}<static dir="club"/></site>`;
    const { get, statuses } = await ann(rules, { 'club/c.bak': '', 'd.bak': '' });
    expect(await statuses('club/c.bak', 'club/b.txt', 'd.bak')).toEqual([404, 200, 200]);
    const { body } = await get('club/', { headers: { accept: 'application/json' } });
    expect(JSON.parse(body).map(({ name }) => name)).toEqual(['b.txt']);
  });

  test("can be behind another extension's tag", async () => {
    const handle = ({ headers }) => (headers['x-key'] ? { kind: 'next' } : { kind: 'stop-all', status: 403 });
    const tags = { key: { userSafe: true, create: () => ({ traits: { protects: 'requests' }, handle }) } };
    const options = { extensions: [{ name: 'key', tags }] };
    const { status } = await ann('<site path="in"><key/><static dir="club"/></site>', {}, options);
    expect([await status('club/b.txt'), await status('club/b.txt', { headers: { 'x-key': '1' } })]).toEqual([403, 200]);
  });
});

describe('while the file is being saved', () => {
  test.each([
    ['empty', ''],
    ['gone', null],
  ])('and is %s, its rules hold for two seconds', async (_, blank) => {
    const { status, root } = await ann(LOGIN);
    expect(await status('a.txt')).toBe(401);
    const startedAt = performance.now();
    writeFiles(root, { [CONF]: blank });
    await eventually(async () => expect(await status('a.txt')).toBe(200));
    expect(performance.now() - startedAt).toBeGreaterThan(1900);
  });

  test('a server that has not seen it before waits for its content', async () => {
    const { status, root } = await ann('');
    fs.utimesSync(`${root}/${CONF}`, new Date(), new Date());
    const answer = status('a.txt');
    await freshness();
    fs.writeFileSync(`${root}/${CONF}`, LOGIN);
    expect(await answer).toBe(401);
  });
});

describe('never served', () => {
  const PRIVATE = [
    '.env',
    'x/.git/config',
    '.well-known/.key',
    'db.PHP',
    'db.php~',
    'db.php.bak',
    'db.php_old',
    'a.phtml',
    'a.cgi',
    'cgi-bin/a.py',
  ];

  test.each([null, '<static dir="."/>', '<static regexp="(.*)" dest="\\1"/>'])('under the rules %s', async (rules) => {
    const pages = Object.fromEntries([...PRIVATE, 'learn.php.html', 'lesson.py'].map((name) => [name, 'SECRET']));
    const after = '<static regexp="~ann/(.*)" dest="@ROOT@/home/ann/public_html/\\1"/>';
    const { get, statuses } = await ann(rules, { ...pages, 'source.txt': { link: 'db.PHP' } }, { after });
    for (const name of [...PRIVATE, 'source.txt']) expect((await get(name)).body, name).not.toBe('SECRET');
    expect(await statuses('learn.php.html', 'lesson.py')).toEqual([200, 200]);
  });
});

test('a script that does not exist is not found', async () => {
  expect(await (await ann(null)).status('gone.php')).toBe(404);
});

describe('closed, with a reason', () => {
  test.each([
    ['Require valid-user', 403],
    ['  deny from all', 403],
    ['<Files "x">\nRequire all denied\n</Files>', 403],
    ['Order allow,deny', 403],
    ['RewriteRule ^ - [NC,F]', 403],
    [Buffer.from('\ufeffAuthType Basic', 'utf16le'), 403],
    ['Require all granted', 200],
    ['Order allow,deny\nAllow from all', 200],
    ['RewriteRule ^a$ b [L]\n# Deny from all', 200],
  ])('an .htaccess with %j gives %i', async (text, expected) => {
    const { statuses } = await ann('<site path="in"><static dir="club"/></site>', { 'club/.htaccess': text });
    expect(await statuses('club/b.txt', 'in/b.txt', 'a.txt')).toEqual([expected, expected, 200]);
  });

  test('a closed folder does not tell which files it holds', async () => {
    const { get } = await ann(null, { 'club/.htaccess': 'Deny from all' });
    expect(await get('club/gone')).toMatchObject({
      status: 403,
      body: expect.stringMatching(/\.htaccess.*ozoned doctor/),
    });
  });

  test('a site whose rules lie in its folder, unless they belong there', async () => {
    const { get } = await ann(null, { '.ocsigen': LOGIN });
    expect(await get('a.txt')).toMatchObject({ status: 403, headers: { reason: expect.stringMatching(/\.ocsigen/) } });
    const inside = await ann(null, { '.ocsigen': LOGIN }, { attributes: 'conf="public_html/.ocsigen"' });
    expect([await inside.status('a.txt'), await inside.status('a.txt', MEMBER)]).toEqual([401, 200]);
  });

  test.each([
    [`<static dir="."/>\n${LOGIN}`, /:2:2: <authbasic> comes too late/],
    ['<static dir="."/><hidefile><extension ext="bak"/></hidefile>', /<hidefile> comes too late/],
    [`<site path="~ann/club">${LOGIN}</site>`, /repeats the prefix.*<site path="club">/s],
    [`<site path="public_html/club">${LOGIN}</site>`, /repeats the name of the folder/],
  ])('a site with the rules %s', async (rules, why) => {
    const { get, logs } = await ann(rules);
    expect(await get('a.txt')).toMatchObject({ status: 500, body: expect.stringContaining('ozoned doctor') });
    expect(logs).toMatchObject([{ msg: expect.stringMatching(why) }]);
  });

  test.each([`<${'x'.repeat(250_000)}/>`, `<static dir="/${'x'.repeat(250_000)}"/>`])(
    'in a short log line',
    async (rules) => {
      const { status, logs } = await ann(rules);
      expect(await status('')).toBe(500);
      expect(JSON.stringify(logs).length).toBeLessThan(2000);
    },
  );
});

describe('accounts', () => {
  test('one that publishes nothing, or that the server cannot see, looks like none', async () => {
    const { request, root, logs } = await ann(
      null,
      {},
      { files: { 'home/bob/.ocsigen': '<', 'home/cy/public_html/a': '' } },
    );
    fs.chmodSync(`${root}/home/cy`, 0);
    onTestFinished(() => fs.chmodSync(`${root}/home/cy`, 0o755));
    for (const name of isRoot ? ['bob'] : ['bob', 'cy']) {
      expect(await request(`/~${name}/a`)).toEqual(await request('/~none/a'));
      expect((await request(`/~${name}`)).status).toBe((await request('/~none')).status);
    }
    expect(logs).toEqual([]);
  });

  test('come from the user database, from minuid up', async () => {
    const entry = (name, uid) => `${name}:x:${uid}:1::@ROOT@/home:/bin/false`;
    const getent = `#!${process.execPath}\nconsole.log('${entry('low', 999)}\\n${entry('high', 1000)}\\n${entry('out', 1001)}')`;
    const files = { 'bin/getent': { text: getent, mode: 0o755 }, 'home/www/index.html': '' };
    const { get, root } = await site({ loads: ['userconf'], host: '<userdirs dir="www" except="x, out"/>', files });
    vi.stubEnv('PATH', `${root}/bin`);
    onTestFinished(() => vi.unstubAllEnvs());
    const all = await Promise.all(['low', 'high', 'out'].map((name) => get(`/~${name}/`)));
    expect(all.map(({ status }) => status)).toEqual([404, 200, 404]);
  });

  test.each([
    ['dir="../x"', /inside each home/],
    ['conf="/etc/x"', /inside each home/],
    ['domain="*.a.test"', /not a domain name/],
    ['homes="." minuid="5"', /no meaning/],
    ['php="unix:/run/php.sock"', /each user's own/],
    ['cgi="127.0.0.1:9000"', /each user's own/],
  ])('<userdirs %s> is refused', async (attributes, why) => {
    await expect(site({ loads: ['userconf'], host: `<userdirs ${attributes}/>` })).rejects.toThrow(why);
  });
});

describe('scripts', () => {
  /** Ann's own FastCGI server answers with `head`, and with all that it was sent. */
  async function withPool(rules, pages, head = '') {
    const made = await ann(
      rules,
      { 'app/index.php': 'SOURCE', ...pages },
      { attributes: 'php="unix:@ROOT@/\\1.sock"' },
    );
    const pool = net.createServer((socket) =>
      socket.once('data', (sent) => {
        const output = Buffer.concat([Buffer.from(`content-type: text/plain\n${head}\n`), sent]);
        socket.end(Buffer.concat([record(6, output), record(3, Buffer.alloc(8))]));
      }),
    );
    onTestFinished(() => pool.close());
    await once(pool.listen(`${made.root}/ann.sock`), 'listening');
    return made;
  }

  test("run on their owner's server, after the owner's passwords and rewrites", async () => {
    const front = '<ifnotfound><rewrite regexp="(.*)" url="index.php/\\1" continue="true"/></ifnotfound>';
    const { get, status, root } = await withPool(`<site path="app">${LOGIN}${front}</site><static dir="."/>`);
    expect(await status('app/index.php')).toBe(401);
    for (const path of ['app/', 'app/index.php', 'app/x/y']) {
      const { body } = await get(path, MEMBER);
      expect(body).toContain(`SCRIPT_FILENAME${root}/home/ann/public_html/app/index.php`);
      expect(body).toContain('REMOTE_USERa');
      expect(body.includes('PATH_INFO/x/y')).toBe(path === 'app/x/y');
    }
  });

  test('do not run from a protected or closed folder', async () => {
    const rules = `<site path="in">${LOGIN}<static dir="app"/></site>`;
    const { statuses } = await withPool(rules, { 'old/.htaccess': 'Deny from all', 'old/a.php': '', '.x/a.php': '' });
    expect(await statuses('app/index.php', 'app/', 'old/a.php', '.x/a.php')).toEqual([401, 401, 403, 404]);
  });

  test('have no say outside their prefix', async () => {
    const head =
      'X-Accel-Redirect: /x\nX_Sendfile: /x\nX-LiteSpeed-Location: /x\nAlt-Svc: h2=":1"\nSet-Cookie: a=1; path=/; Domain=a.test; HttpOnly\n';
    const { headers } = await (await withPool(null, {}, head)).get('app/');
    expect(headers).toEqual({ 'content-type': 'text/plain', 'set-cookie': ['a=1; Path=/~ann/; HttpOnly'] });
  });

  test.skipIf(!isRoot)('of another owner never run', async () => {
    const { get } = await withPool(null, { 'theirs.php': { text: '', uid: 4242 } });
    expect(await get('theirs.php')).toMatchObject({ status: 403, body: expect.stringContaining('does not belong') });
  });

  test('are refused for a user who has no server', async () => {
    const { get } = await ann(null, { 'a.php': 'SOURCE' }, { attributes: 'php="unix:@ROOT@/\\1.sock"' });
    expect(await get('a.php')).toMatchObject({ status: 403, body: expect.stringContaining('not enabled') });
  });
});
