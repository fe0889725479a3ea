import fs from 'node:fs';
import tls from 'node:tls';
import { found } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { send } from '../support/client.js';
import { eventually, serve } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';
import { presented } from './acme-authority.js';

const USERDIRS = '<userdirs homes="@ROOT@/home" domains="@ROOT@/domains"/>';
const PASSWORD = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const LOGGED_IN = { headers: { authorization: `Basic ${btoa('a:b')}` } };
const ANN = 'http://www.ann.test';

async function shared({
  rules = '',
  domains = 'www.ann.test ann\n',
  files,
  host = USERDIRS,
  attributes,
  ...rest
} = {}) {
  const running = await site({
    loads: ['*'],
    files: {
      domains,
      'home/ann/.ocsigen': rules || '<!-- none -->',
      'home/ann/public_html/index.html': 'ann',
      'home/ann/public_html/pics/one.txt': 'pic',
      'home/bob/public_html/index.html': 'bob',
      'www/index.html': 'main',
      'www/main.txt': 'main',
      ...files,
    },
    hosts: `<host ${attributes ?? 'hostfilter="people.test *" defaulthttpport="80"'}>${host}</host>`,
    ...rest,
  });
  /** The status, and then the redirect's target or the body of a success. */
  async function ask(url, options) {
    const { status, headers, body } = await running.get(url, options);
    return `${status} ${headers.location ?? (status === 200 ? body : '')}`.trim();
  }
  return { ...running, ask, logged: () => running.logs.map(({ msg }) => msg).join('\n') };
}

describe('a domain', () => {
  test("serves its user's site, and nothing of the administrator's or of another user's", async () => {
    const { ask } = await shared({ host: `<static dir="@ROOT@/www"/>${USERDIRS}<respond>later</respond>` });
    expect(await ask(`${ANN}/`)).toBe('200 ann');
    expect(await ask('http://WWW.Ann.test.:80/pics/one.txt')).toBe('200 pic');
    expect(await ask(`${ANN}/pics?a=1`)).toBe('301 /pics/?a=1');
    for (const path of ['/main.txt', '/~bob/', '/../~bob/', '/%2e%2e/~bob/', '/..%2f~bob/', '/.ocsigen']) {
      expect(await ask(ANN + path), path).toBe('404');
    }
    expect(await ask(`${ANN}/`, { method: 'DELETE' })).toBe('405');
    expect(await ask('http://people.test/')).toBe('200 main');
    expect(await ask('http://people.test/~bob/')).toBe('200 bob');
    expect(await ask('http://people.test/~ann/missing')).toBe('200 later');
  });

  test("sends links with the user's prefix to the same page", async () => {
    const { ask, listen } = await shared();
    expect(await ask(`${ANN}/~ann/pics/a%20b?c`)).toBe('308 /pics/a%20b?c');
    expect(await ask(`${ANN}/~ann`)).toBe('308 /');
    expect(await ask(`${ANN}/~ann/%5Celsewhere.test`)).toBe('308 /elsewhere.test');
    expect(await ask(`${ANN}/~anne/`)).toBe('404');
    const headers = { host: 'www.ann.test', connection: 'upgrade', upgrade: 'websocket' };
    expect((await send(await listen(), '/~ann/', { headers })).body).toBe('ann');
  });

  test.each([
    `<site path="~ann/pics">${PASSWORD}</site>${USERDIRS}`,
    `<if><path regexp="~ann/pics/.*"/><then>${PASSWORD}</then></if>${USERDIRS}`,
  ])("meets the administrator's rules for the prefix: %s", async (host) => {
    const rules = String.raw`<rewrite regexp="again/(.*)" url="pics/\1"/>`;
    const { ask } = await shared({ host, rules });
    expect(await ask(`${ANN}/`)).toBe('200 ann');
    for (const path of ['/pics/one.txt', '//pics/one.txt', '/%70ics/one.txt', '/again/one.txt']) {
      expect(await ask(ANN + path), path).toBe('401');
      expect(await ask(ANN + path, LOGGED_IN), path).toBe('200 pic');
    }
  });

  test("has the organisation's login, whose form and password never reach the user's site", async () => {
    const session =
      '<authsession route="in" login="in.html" keyfile="@ROOT@/key"><plain login="a" password="b"/></authsession>';
    const { ask, get } = await shared({
      host: `${USERDIRS.replace('/>', `><login>${session}</login></userdirs>`)}<static dir="@ROOT@/www"/>`,
      rules: '<site path="pics"><requirelogin/></site>',
      files: { 'www/in.html': 'the form', 'home/ann/public_html/in.html': "ann's form" },
    });
    expect(await get(`${ANN}/pics/one.txt`)).toMatchObject({ status: 401, body: 'the form' });
    expect(await ask(`${ANN}/in.html`)).toBe('200 the form');
    const headers = { 'content-type': 'application/x-www-form-urlencoded' };
    const loggedIn = await get(`${ANN}/in`, { method: 'POST', headers, body: 'login=a&password=b' });
    const [cookie] = String(loggedIn.headers['set-cookie']).split(';');
    expect(await ask(`${ANN}/pics/one.txt`, { headers: { cookie } })).toBe('200 pic');
  });

  test("is not led to another user by the administrator's rewrite", async () => {
    const { ask } = await shared({ host: `<rewrite regexp="~ann/bob" url="~bob/"/>${USERDIRS}` });
    expect(await ask('http://people.test/~ann/bob')).toBe('200 bob');
    expect(await ask(`${ANN}/bob`)).toBe('404');
  });

  test("follows the same file as the user's prefix, with redirects and cookies to match", async () => {
    const { ask, get } = await shared({
      rules: `<redirect suburl="old" dest="/~ann/new?a"/><redirect suburl="friend" dest="/~bob/"/>
        <redirect suburl="full" dest="https://www.ann.test/~ann/new"/>
        <redirect suburl="away" dest="https://elsewhere.test/~ann/"/>
        <site path="pics">${PASSWORD}</site>
        <outputfilter header="Set-Cookie" dest="a=/~ann/; Path=/~ann/pics"/>`,
    });
    expect(await ask('http://people.test/~ann/old')).toBe('301 /~ann/new?a');
    expect(await ask(`${ANN}/old`)).toBe('301 /new?a');
    expect(await ask(`${ANN}/full`)).toBe('301 https://www.ann.test/new');
    expect(await ask(`${ANN}/away`)).toBe('301 https://elsewhere.test/~ann/');
    expect(await ask(`${ANN}/friend`)).toBe('301 http://people.test/~bob/');
    expect(await ask(`${ANN}/pics/one.txt`)).toBe('401');
    expect(await ask(`${ANN}/pics/one.txt`, LOGGED_IN)).toBe('200 pic');
    expect(String((await get(`${ANN}/`)).headers['set-cookie'])).toBe('a=/~ann/; Path=/pics');
    expect(String((await get('http://people.test/~ann/')).headers['set-cookie'])).toBe('a=/~ann/; Path=/~ann/pics');
  });

  test("shows the user's steps the URL that the visitor asked for, as it was spelt", async () => {
    const handle = (request) => found({ body: `${request.origin}${request.originalRawPath}?${request.originalQuery}` });
    const { ask } = await shared({
      rules: '<rewrite regexp="again" url="other"/><echo/>',
      attributes: 'defaulthostname="people.test"',
      server: '<usedefaulthostname/>',
      extensions: [{ name: 'echo', tags: { echo: { userSafe: true, create: () => ({ handle }) } } }],
    });
    expect(await ask(`${ANN}/a%2Cb?c`)).toBe(`200 ${ANN}/a%2Cb?c`);
    expect(await ask(`${ANN}/again`)).toBe(`200 ${ANN}/again?`);
  });

  test.each([
    `<site path="people">${USERDIRS}</site>`,
    USERDIRS.replace('homes', 'domain="users.test" homes'),
    `<userdirs homes="@ROOT@/staff"/>${USERDIRS}`,
  ])('works with %s', async (host) => {
    const { ask } = await shared({ host, files: { 'staff/ann/public_html/index.html': 'another' } });
    expect([await ask(`${ANN}/`), await ask(`${ANN}/pics`)]).toEqual(['200 ann', '301 /pics/']);
  });

  test("gets a certificate from the host's <acme>", async () => {
    const { server, root, ask, logged } = await shared({
      server: '<port protocol="HTTPS">127.0.0.1:0</port><datadir>@ROOT@/data</datadir><usedefaulthostname/>',
      attributes: 'hostfilter="people.test *" defaulthttpsport="443"',
      host: `<acme directory="local"/>${USERDIRS}`,
    });
    const port = Number(new URL((await server.listen())[1]).port);
    const ca = fs.readFileSync(`${root}/data/acme/local/root.crt`);
    expect((await presented(port, 'www.ann.test', ca)).subjectaltname).toBe('DNS:www.ann.test');
    await expect(presented(port, 'other.test', ca)).rejects.toThrow(/unrecognized name/);
    expect(await ask(`${ANN}/pics/`)).toBe('308 https://www.ann.test/pics/');
    expect(logged()).not.toContain('leaves out');

    const pem = `${root}/data/acme/local/certificates/people.test.pem`;
    const strict = await shared({
      server: `<port protocol="HTTPS">127.0.0.1:0</port>
        <ssl><certificate>${pem}</certificate><privatekey>${pem}</privatekey><strictsni/></ssl>`,
    });
    const strictPort = Number(new URL((await strict.server.listen())[1]).port);
    const shakesHands = (servername) =>
      new Promise((resolve) => {
        const options = { host: '127.0.0.1', port: strictPort, servername, ca, checkServerIdentity() {} };
        const socket = tls.connect(options, () => resolve(Boolean(socket.destroy()))).on('error', () => resolve(false));
      });
    expect([await shakesHands('www.ann.test'), await shakesHands('other.test')]).toEqual([true, false]);
  });
});

describe('the file of domains', () => {
  test.each([
    ['a byte-order mark, CRLF, tabs and capitals', '\ufeff# names\r\n\r\n\tBÜCHER.Test.\tann # hers\r\n'],
    ['UTF-16', Buffer.from('\ufeffbücher.test ann', 'utf16le')],
    ['a repeated line', 'bücher.test ann\nxn--bcher-kva.test ann'],
  ])('may have %s', async (_, domains) => {
    expect(await (await shared({ domains })).ask('http://xn--bcher-kva.test/')).toBe('200 ann');
  });

  test.each([
    ['ann www.ann.test', /domains:2:1: the name comes first.*Write www.ann.test ann/s],
    ['https://www.ann.test/ ann', /domains:2:1: .* is not a domain name.*Write www.ann.test alone/s],
    ['www.ann.test:443 ann', /Write www.ann.test alone/],
    ['www.ann.test/blog ann', /Write www.ann.test alone/],
    ['*.ann.test ann', /no wildcards/],
    ['192.0.2.1 ann', /is not a domain name/],
    ['www.ann.test,ann', /needs two words/],
    ['ann.test www.ann.test ann', /domains:2:23: this line has more than two words/],
    ['www.ann.test ../bob', /domains:2:14: "..\/bob" is not the name of an account/],
    ['BOB.test ann', /domains:2:1: an earlier line gives bob.test to bob/],
  ])('may not have the line %s', async (line, message) => {
    await expect(shared({ domains: `bob.test bob\n${line}\n` })).rejects.toThrow(message);
  });

  test('must exist, and is never served', async () => {
    const missing = shared({ host: USERDIRS.replace('/domains', '/none') });
    await expect(missing).rejects.toThrow(/cannot read the domains in .*none: no such file/);
    expect(await (await shared({ host: `<static dir="@ROOT@"/>${USERDIRS}` })).ask('/domains')).toBe('404');
  });

  test('is followed by --watch, and an unknown account draws a warning and gets 404', async () => {
    const root = tempTree({
      'o.conf': configuration({ loads: ['*'], host: `${USERDIRS.replaceAll('@ROOT@/', '')}<respond>later</respond>` }),
      domains: 'a.test eve',
      'home/ann/public_html/index.html': 'ann',
    });
    const server = await serve(['-c', 'o.conf', '--watch'], root);
    const ask = () => send(server.port, '/', { headers: { host: 'a.test' } });
    await eventually(() => expect(server.output).toMatch(/domains:1:8: .*there is no account .*eve/));
    expect((await ask()).status).toBe(404);
    fs.writeFileSync(`${root}/domains`, 'a.test ann');
    await eventually(async () => expect((await ask()).body).toBe('ann'));
  });

  test('draws a warning for names that the hostfilter keeps out', async () => {
    const { ask, logged } = await shared({
      domains: 'www.ann.test ann\nb.test bob\nc.test bob',
      attributes: 'hostfilter="people.test *.ANN.test"',
    });
    expect(logged()).toMatch(/domains:2:1: .*admits no request for b.test, nor for 1 more/);
    expect(await ask(`${ANN}/`)).toBe('200 ann');
  });
});
