import http from 'node:http';
import { describe, expect, test } from 'vitest';
import { listen } from '../support/client.js';
import { site } from '../support/site.js';

const r = String.raw;
const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const MEMBER = { headers: { authorization: 'Basic YTpi' } };
const when = (pattern, steps) => `<if><path regexp="${pattern}"/><then>${steps}</then></if>`;
const unless = (pattern, steps) => `<if><not><path regexp="${pattern}"/></not><then>${steps}</then></if>`;

/** Compares the status of each URL in `expected`. */
async function answers({ get }, expected, options, prefix = '') {
  const seen = {};
  for (const url of Object.keys(expected)) seen[url] = (await get(prefix + url, options)).status;
  expect(seen).toEqual(expected);
}

describe("an index and a script in the administrator's configuration", () => {
  const script = { mode: 0o755, text: '#!/bin/sh\nprintf "Content-Type: text/plain\\n\\n$REMOTE_USER"\n' };
  const files = { 'www/index.html': '', 'www/admin/index.html': '', 'cgi/login': script, 'cgi/share': script };
  const WWW = '<static dir="@ROOT@/www"/>';
  const CGI = '<cgi root="bin" dir="@ROOT@/cgi"/>';
  const server = (host) => site({ loads: ['*'], host, files });

  test.each([
    [when(r`admin/index\.html`, LOGIN) + WWW, { '/': 200, '/admin/': 401 }],
    [`<site path="admin">${when('.+', LOGIN)}</site>${WWW}`, { '/': 200, '/admin/': 401 }],
    [when(r`admin/.*\.html`, '<stop/>') + WWW, { '/': 200, '/admin/': 403 }],
    [WWW + when(r`admin/index\.html`, '<forbidden/>'), { '/': 200, '/admin/': 403 }],
    [`${when(r`admin/index\.html`, LOGIN)}<cache ttl="60">${WWW}</cache>`, { '/': 200, '/admin/': 401 }],
    [unless('', LOGIN) + WWW, { '/': 200, '/index.html': 401, '/admin/': 401 }],
    [WWW + when(r`admin/index\.html`, LOGIN), { '/admin/': 200 }],
    [when(r`.*\.html`, '<static dir="@ROOT@/cgi"/><ifnotfound><notfound/></ifnotfound>') + WWW, { '/': 200 }],
    [`${when(r`admin/.*`, LOGIN)}<rewrite regexp="in/" url="admin/" continue="true"/>${WWW}`, { '/in/': 200 }],
    [when('bin/login', LOGIN) + CGI, { '/bin/login/x': 401, '/bin/login/': 401, '/bin/share/x': 200 }],
    [unless(r`.*\.css`, LOGIN) + CGI, { '/bin/login/x.css': 401 }],
    [unless('bin/share/s/.*', LOGIN) + CGI, { '/bin/share/s/1': 200, '/bin/share/1': 401 }],
    [
      r`${when('bin/login', LOGIN)}<rewrite regexp="p/(.*)" url="bin/login/\1" continue="true"/>${CGI}`,
      { '/p/x': 200 },
    ],
  ])('%s', async (host, expected) => {
    const made = await server(host);
    await made.get('/admin/', MEMBER);
    await answers(made, expected);
  });

  test('closing every index draws a warning, whose correction opens them again', async () => {
    const { logs } = await server(when(r`.*\.html`, '<notfound/>') + WWW);
    const [correction] = /<and>.*<\/and>/.exec(logs[0].msg);
    const mended = await server(`<if>${correction}<then><notfound/></then></if>${WWW}`);
    await answers(mended, { '/': 200, '/admin/': 200, '/admin/index.html': 404 });
    expect(mended.logs).toEqual([]);
  });

  test('a member gets in, and the script is told who it is', async () => {
    const { get } = await server(when('bin/login', LOGIN) + CGI);
    expect((await get('/bin/login/x')).headers['www-authenticate']).toMatch(/^Basic/);
    expect(await get('/bin/login/x', MEMBER)).toMatchObject({ status: 200, body: 'a' });
  });

  test('a fallback and an error page are served though their own URLs are closed', async () => {
    const closed = when(r`.*\.html`, '<forbidden/>');
    const html = { headers: { accept: 'text/html' } };
    await answers(
      await server(`${closed}<static dir="@ROOT@/www" fallback="index.html"/>`),
      { '/': 200, '/x/': 200 },
      html,
    );
    const { get } = await server(`${closed}<static code="404" dest="@ROOT@/www/"/>`);
    expect(await get('/x/')).toMatchObject({ status: 404, body: '' });
  });
});

describe('an upstream', () => {
  async function proxy(host) {
    const echo = http.createServer((req, res) => res.end(req.url));
    return site({ loads: ['*'], host: host.replace(/"@(?!ROOT)/g, `"http://127.0.0.1:${await listen(echo)}`) });
  }
  const PROXY = '<revproxy to="@"/>';
  const ADMIN = ['/ADMIN/x', '/admin;a/x', '/open/..;/admin/x', '/Admin%2Fx', '/admin%5Cx', '/admin%3Ba/x', '/ADMIN'];

  test.each([`<site path="admin">${LOGIN}</site>`, `<site path="Admin">${LOGIN}</site>`, when('Admin/.*', LOGIN)])(
    'is reached past %s by members alone, under each spelling',
    async (rule) => {
      const { get } = await proxy(rule + PROXY);
      for (const url of ADMIN) {
        expect((await get(url)).status, url).toBe(401);
        expect((await get(url, MEMBER)).body).toBe(url);
      }
      for (const url of ['/Shop;id=1/A%2Fb', '//a', '/administrator', '/x/admin/'])
        expect((await get(url)).body).toBe(url);
    },
  );

  test.each([
    [when('admin/users', LOGIN) + PROXY, { '/admin/users/': 401, '/admin/': 200 }],
    [when('.*/', '<forbidden/>') + PROXY, { '/a': 200, '/a/': 403 }],
    [when('.*[A-Z].*', '<notfound/>') + PROXY, { '/a': 200, '/A': 404 }],
    [PROXY + when('admin/.*', '<forbidden/>'), { '/ADMIN/x': 403, '/A': 200 }],
    [unless('admin/.*', PROXY), { '/ADMIN/x': 400, '/admin;/x': 400, '/A;b': 200 }],
    [when(r`.*\.js`, PROXY), { '/admin;.js': 400, '/a%2Fb.js': 200 }],
    [r`<revproxy suburl="(.*\.js)" dest="@/\1"/>`, { '/admin;.js': 400, '/a;v=1/b.js': 200 }],
    [when('projects/[^/]+', PROXY), { '/projects/a%2Fb': 200, '/projects/..;': 400 }],
    [`<site path="open">${PROXY}</site>`, { '/open/..;/admin': 400, '/open/a;b': 200 }],
    [`<site path="api">${PROXY}<stop/></site>${PROXY}`, { '/API/x': 200 }],
    [`<if><path regexp="api/.*"/><then>${PROXY}</then><else>${PROXY}</else></if>`, { '/API/x': 200 }],
    [
      r`<site path="admin">${LOGIN}</site><rewrite regexp="(.*)" url="app/\1" continue="true"/>${PROXY}`,
      { '/ADMIN/x': 401 },
    ],
  ])('%s', async (host, expected) => answers(await proxy(host), expected));

  test('all spellings draw on one rate limit, each request once', async () => {
    const made = await proxy(`<site path="a/login"><ratelimit requests="3" seconds="3600"/></site>${PROXY}`);
    await answers(made, { '/a%2Flogin/': 200, '/A/login/;x': 200, '/a/login/;x': 200, '/a/LOGIN/': 429, '/a/': 200 });
  });

  test('an authentication service is asked about each reading', async () => {
    const service = http.createServer(({ headers }, res) =>
      res.writeHead(headers['x-forwarded-uri'].startsWith('/admin/') ? 401 : 200).end(),
    );
    const made = await proxy(`<authrequest to="http://127.0.0.1:${await listen(service)}"/>${PROXY}`);
    await answers(made, { '/a/..;/admin/': 401, '/admin%2Fx': 401, '/a;b/c%2Fd': 200 });
  });

  test("an authentication service sees a site's path as the configuration spells it", async () => {
    const service = http.createServer(({ headers }, res) => res.writeHead(401).end(headers['x-forwarded-uri']));
    const rule = `<site path="admin"><authrequest to="http://127.0.0.1:${await listen(service)}"/></site>`;
    expect((await (await proxy(rule + PROXY)).get('/ADMIN/X')).body).toBe('/admin/X');
  });

  test('another spelling leads to the login page, also one outside the site', async () => {
    const session = `<authsession route="in" login="/login" keyfile="@ROOT@/key"><plain login="a" password="b"/></authsession>`;
    const { get } = await proxy(`<site path="admin">${session}</site>${PROXY}`);
    expect(await get('/ADMIN/x')).toMatchObject({ status: 401, body: '/login' });
  });

  test('a cache keeps neither a spelling that a member got, nor less than before', async () => {
    const made = await proxy(`${when('admin/.*', LOGIN)}<cache ttl="60">${PROXY}</cache>`);
    await answers(made, { '/ADMIN/x': 200 }, MEMBER);
    await answers(made, { '/ADMIN/x': 401, '/Open': 200 });
    expect((await made.get('/Open')).headers['cache-status']).toMatch(/hit/);
  });
});

describe("a user's site", () => {
  const pages = ['index.html', 'blog/post.html', 'blog/drafts/index.html', 'blog/a.bak', 'built/page.html'];
  const ann = (rules, { files, before = '', after = '', extensions } = {}) =>
    site({
      loads: ['*'],
      extensions,
      host: `${before}<userdirs homes="@ROOT@"/>${after}`,
      files: {
        'ann/.ocsigen': rules,
        ...Object.fromEntries(pages.map((name) => [`ann/public_html/${name}`, name])),
        ...files,
      },
    });
  const DRAFTS = `<site path="blog/drafts">${LOGIN}</site>`;

  test.each([
    r`${DRAFTS}<rewrite regexp="news/(.*)" url="blog/\1" continue="true"/>`,
    `<site path="news"><static dir="blog"/></site>${DRAFTS}`,
    r`<static regexp="news/(.*)" dest="blog/\1"/>${DRAFTS}`,
    `<site path="blog"><forbidden/></site>${DRAFTS}<site path="news"><static dir="blog"/></site>`,
    `<site path="in">${LOGIN}<static dir="blog/drafts"/></site><site path="news"><static dir="blog"/></site>`,
  ])('an alias keeps the rules below its folder: %s', async (rules) => {
    const made = await ann(rules);
    await answers(made, { 'news/post.html': 200, 'news/drafts/': 401, 'news/drafts/index.html': 401 }, {}, '/~ann/');
    await answers(made, { 'news/drafts/': 200 }, MEMBER, '/~ann/');
  });

  test("an alias keeps a site's hiding rules, and the administrator's rules", async () => {
    const rules =
      '<site path="blog"><hidefile><extension ext="bak"/></hidefile></site><site path="n"><static dir="blog"/></site>';
    const made = await ann(rules, { before: `<site path="~ann/blog/drafts">${LOGIN}</site>` });
    await answers(made, { 'n/post.html': 200, 'n/a.bak': 404, 'n/drafts/': 401 }, {}, '/~ann/');
  });

  const HIDE = '<hidefile><extension ext="bak"/></hidefile>';
  test.each([
    [r`${HIDE}<rewrite regexp="n/(.*)" url="blog/\1"/>`, { 'n/a.bak': 404, 'n/post.html': 200 }],
    [`<site path="n"><static dir="blog"/></site>${HIDE}`, { 'n/a.bak': 404, 'n/post.html': 200 }],
    [
      r`<site path="in">${LOGIN}<static dir="blog"/></site><rewrite regexp="n/(.*)" url="blog/\1"/><static dir="."/>`,
      { 'n/post.html': 401, 'index.html': 200 },
    ],
    [
      r`<site path="blog/drafts">${unless('', LOGIN)}</site><rewrite regexp="(.*[a-z])" url="\1.html" continue="true"/>`,
      { 'blog/drafts/': 200, 'blog/drafts/index': 401 },
    ],
  ])('%s', async (rules, expected) => {
    const after = r`<static regexp="~ann/(.*)" dest="@ROOT@/ann/public_html/\1"/>`;
    await answers(await ann(rules, { after }), expected, {}, '/~ann/');
  });

  test("a site's hiding rule holds even for members, behind an alias with a password", async () => {
    const made = await ann(`<site path="blog">${HIDE}</site><site path="in">${LOGIN}<static dir="blog"/></site>`);
    await answers(made, { 'in/a.bak': 404, 'in/post.html': 200 }, MEMBER, '/~ann/');
  });

  test('a front controller is served as the index too, though its own URL is closed', async () => {
    const front = '<ifnotfound><rewrite regexp=".*" url="index.html" continue="true"/></ifnotfound>';
    const made = await ann(when(r`.*\.html`, '<forbidden/>') + front);
    await answers(made, { '': 200, gone: 200, 'index.html': 403 }, {}, '/~ann/');
    expect((await made.get('/~ann/blog/drafts/')).body).not.toContain('drafts');
  });

  test('links keep the rules of a protected folder that is itself a link', async () => {
    const files = {
      'ann/stuff/private/a.txt': '',
      'ann/stuff/old/a.txt': '',
      'ann/stuff/old/.htaccess': 'Deny from all',
      'ann/stuff/open.txt': '',
      'ann/public_html/private': { link: '../stuff/private' },
      'ann/public_html/short': { link: 'private' },
      'ann/public_html/all': { link: '../stuff' },
      'ann/public_html/old': { link: '../stuff/old' },
      'ann/public_html/older.txt': { link: 'old/a.txt' },
    };
    const made = await ann(`<listdirs value="true"/><site path="private">${LOGIN}</site>`, { files });
    const expected = {
      'short/a.txt': 401,
      'short/': 401,
      'all/private/a.txt': 401,
      'older.txt': 403,
      'all/open.txt': 200,
    };
    await answers(made, expected, {}, '/~ann/');
  });

  test('a step that declares nothing is not run a second time', async () => {
    const { resolveLocalFile, localFileResponse, found, next } = await import('ozoned');
    const create = (_, { user }) => ({
      async handle(request) {
        const resolved = await resolveLocalFile(request, {
          path: `${user.localPath}/blog/${request.subPath}`,
          base: user.base,
        });
        return resolved.kind === 'file' ? found(localFileResponse(request, resolved)) : next();
      },
    });
    const made = await ann(`${DRAFTS}<plain/>`, {
      extensions: [{ name: 'plain', tags: { plain: { userSafe: true, create } } }],
    });
    await answers(made, { 'post.html': 200, 'drafts/': 401 }, {}, '/~ann/');
  });

  test("a user's login does not reach the later step that it admits to", async () => {
    const made = await site({
      loads: ['*'],
      host: r`<userconf regexp="(.*)" conf="@ROOT@/rules" prefix="" url="\1" localpath="@ROOT@/www"/><static dir="@ROOT@/www"/>`,
      server: '<accesslog format="json"/>',
      files: { rules: `<site path="in">${LOGIN}<static dir="club"/></site>`, 'www/club/a': '' },
    });
    await answers(made, { '/club/a': 401 });
    await answers(made, { '/club/a': 200 }, MEMBER);
    expect(made.accessLog.map((line) => JSON.parse(line).user ?? null)).toEqual([null, null]);
  });

  test("its settings end with it, and <stop/> does not skip the administrator's filters", async () => {
    const after = '<static regexp="~ann/(.*)" dest="@ROOT@/www/\\1"/><outputfilter header="x-a" dest="1"/>';
    const made = await ann('<listdirs value="true"/><site path="s"><static dir="blog"/><stop/></site>', {
      after,
      files: { 'www/bare/a.php': '' },
    });
    await answers(made, { 'bare/': 404, 'bare/a.php': 200 }, {}, '/~ann/');
    expect((await made.get('/~ann/s/post.html')).headers['x-a']).toBe('1');
  });
});
