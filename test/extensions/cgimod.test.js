import fs from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { refusal } from '../chain/steps.js';
import { ask, secureSite, session } from '../http/secure.js';
import { connect, send } from '../support/client.js';
import { eventually } from '../support/command.js';
import { explain, inUserFile } from './gateways.js';
import { CGI, ENV, HEAD, scripts, sh } from './scripts.js';

const STATIC = '<static dir="@ROOT@/www"/>';

const variables = ({ body }) => Object.fromEntries(body.split('\n').map((line) => line.split(/=(.*)/, 2)));

describe('finding the script', () => {
  const PATTERN = String.raw`<cgi regexp="(\w+)/(\w+)\.do" dir="@ROOT@/\1" script="\2"/>`;
  test.each([
    [CGI, '/bin/env', { SCRIPT_NAME: '/bin/env' }],
    [CGI, '/bin/sub/env/a%20b/', { SCRIPT_NAME: '/bin/sub/env', PATH_INFO: '/a b/' }],
    [`<site path="s">${CGI}</site>`, '/s/bin/env/x', { SCRIPT_NAME: '/s/bin/env', PATH_INFO: '/x' }],
    ['<cgi root="" dir="@ROOT@/cgi"/>', '/env', { SCRIPT_NAME: '/env' }],
    [PATTERN, '/cgi/env.do/x?y', { SCRIPT_NAME: '/cgi/env.do', PATH_INFO: '/x' }],
    ['<cgi root="bin" dir="@ROOT@/cgi" exec="sh"/>', '/bin/plain', { SCRIPT_NAME: '/bin/plain' }],
  ])('%s runs one for %s', async (host, url, expected) => {
    const { get } = await scripts('', { host, files: { 'cgi/sub/env': ENV, 'cgi/plain': ENV.text } });
    const { SCRIPT_NAME, PATH_INFO } = variables(await get(url));
    expect({ SCRIPT_NAME, PATH_INFO }).toEqual(expected);
  });

  test.each([
    ['/bin/none', 404],
    ['/bin/', 404],
    ['/binenv', 404],
    ['/bin/..%2Foutside', 404],
    ['/bin/hidden', 404],
    ['/bin/link', 403],
    ['/bin/plain', 403],
    ['/page.txt', 200],
  ])('%s runs none, shows no source and gets %d', async (url, status) => {
    const rules = '<followsymlinks value="never"/><hidefile><file file="hidden"/></hidefile>';
    const { get } = await scripts('', {
      host: `${rules}${CGI}${STATIC}<site path="bin"><static dir="@ROOT@/cgi"/></site>`,
      files: { outside: ENV, 'cgi/hidden': ENV, 'cgi/plain': ENV.text, 'cgi/link': { link: '@ROOT@/outside' } },
    });
    expect(await get(url)).toMatchObject({ status, body: expect.not.stringContaining('CWD') });
  });
});

test.each([
  [CGI, '/bin/env'],
  [String.raw`<cgi regexp="(\w+)/(\w+)" dir="@ROOT@/\1" script="\2"/>`, '/cgi/env'],
])('under %s, DOCUMENT_ROOT is the expanded "dir"', async (host, url) => {
  const { get, root } = await scripts('', { host });
  expect(variables(await get(url)).DOCUMENT_ROOT).toBe(`${root}/cgi`);
});

describe('the environment', () => {
  test('has the variables of RFC 3875 and those of <setenv>, untouched by any shell', async () => {
    const host = '<cgi root="bin" dir="@ROOT@/cgi"><setenv var="COLOUR" val="$HOME red"/></cgi>';
    const { port, root } = await scripts('', { host });
    const headers = { host: 'a.test', 'content-type': 'text/x', 'x-one': ['1', '2'] };
    const response = await send(port, '/bin/env/$(id);x?a=%20&`id`', { method: 'POST', headers, body: 'abc' });
    expect(variables(response)).toMatchObject({
      GATEWAY_INTERFACE: 'CGI/1.1',
      SERVER_PROTOCOL: 'HTTP/1.1',
      SERVER_SOFTWARE: 'ozoned',
      SERVER_NAME: 'a.test',
      SERVER_PORT: '80',
      REQUEST_METHOD: 'POST',
      PATH_INFO: '/$(id);x',
      QUERY_STRING: 'a=%20&`id`',
      REMOTE_ADDR: '127.0.0.1',
      CONTENT_LENGTH: '3',
      CONTENT_TYPE: 'text/x',
      HTTP_X_ONE: '1, 2',
      COLOUR: '$HOME red',
      CWD: `${root}/cgi`,
      ARGS: '0',
    });
  });

  test("has nothing of the server's own, no HTTP_PROXY, no look-alike header and no checked password", async () => {
    vi.stubEnv('SERVER_SECRET', 'withheld');
    onTestFinished(() => vi.unstubAllEnvs());
    const host = `<authbasic realm="r"><plain login="ann" password="pw"/></authbasic>${CGI}`;
    const headers = { proxy: 'withheld', x_user: 'withheld', authorization: `Basic ${btoa('ann:pw')}` };
    const response = await ask(session((await scripts('', { host })).secure), '/bin/env', headers);
    expect(variables(response)).toMatchObject({
      REMOTE_USER: 'ann',
      AUTH_TYPE: 'Basic',
      HTTPS: 'on',
      QUERY_STRING: '',
      HTTP_HOST: expect.stringMatching(/^127.0.0.1:/),
    });
    expect(response.body).not.toMatch(/withheld|AUTHORIZATION|CONTENT_LENGTH/);
  });
});

describe('a script gets what the client sent', () => {
  const asBytes = ({ bytes }) => variables({ body: bytes.toString('latin1') });

  test.each([
    ['/bin/env/C%2B%2B/?a[]=%7b|', '/C++/'],
    ['/bin//env/a//b?', '/a/b'],
    ['/bin/env/a%2fb%2F%2Fc', '/a/b/c'],
    ['/bin/env/caf%E9/%C3%A9%2525', '/caf\xe9/\xc3\xa9%25'],
  ])('in %s', async (url, PATH_INFO) => {
    const { port } = await scripts('');
    expect(asBytes(await send(port, url))).toMatchObject({ REQUEST_URI: url, PATH_INFO });
  });

  test('across a rewrite', async () => {
    const host = String.raw`<rewrite regexp="find/(.*)" url="bin/env?q=\1"/>${CGI}`;
    const { port } = await scripts('', { host, server: '<extension name="rewritemod"/>' });
    expect(variables(await send(port, '/find/C%2B%2B'))).toMatchObject({
      REQUEST_URI: '/find/C%2B%2B',
      QUERY_STRING: 'q=C%2B%2B',
    });
  });

  test('in headers that are not UTF-8, and no shell expands them', async () => {
    const { port, root } = await scripts(`${HEAD}; printf '%s|' "$HTTP_COOKIE" "$HTTP_X_TEXT" "$PATH_INFO" $#`);
    const cookie = 'a=\xe9\xff1 \\n\\0101\\c %s $(: > ran) `: > ran` "\' * $HOME';
    const { bytes } = await send(port, '/bin/a/%E9%0A', { headers: { cookie, 'x-text': '\xc3\xa9' } });
    expect(bytes.toString('latin1')).toBe(`${cookie}|\xc3\xa9|/\xe9\n|0|`);
    expect(fs.existsSync(`${root}/cgi/ran`)).toBe(false);
  });

  test.each([
    ['/bin/env', { host: 'a.test:8080' }, ['a.test', '8080', 'a.test:8080']],
    ['/bin/env', { host: '[::1]' }, ['[::1]', '80', '[::1]']],
    ['/bin/env', { host: 'a.test', 'x-forwarded-proto': 'https' }, ['a.test', '443', 'a.test']],
    ['http://b.test:81/bin/env', { host: 'a.test' }, ['b.test', '81', 'b.test:81']],
  ])('as host and port, for %s with %j', async (url, headers, expected) => {
    const host = `<allow-forward-proto/>${CGI}`;
    const { port } = await scripts('', { host, server: '<extension name="accesscontrol"/>' });
    const { SERVER_NAME, SERVER_PORT, HTTP_HOST } = variables(await send(port, url, { headers }));
    expect([SERVER_NAME, SERVER_PORT, HTTP_HOST]).toEqual(expected);
  });

  test.each([
    ['/bin/a/x%2F..%2Fy', 404],
    ['/bin/a/admin%2Fx', 401],
    ['/bin/a/admin/x', 401],
  ])('but %s gets %d and runs nothing', async (url, status) => {
    const host = `<site path="bin/a/admin"><authbasic realm="r"><plain login="a" password="b"/></authbasic></site>${CGI}`;
    const { port, root } = await scripts(`: > ran; ${HEAD}`, { host });
    expect([(await send(port, url)).status, fs.existsSync(`${root}/cgi/ran`)]).toEqual([status, false]);
  });
});

describe('<cgi program>', () => {
  const PROGRAM = '<cgi program="@ROOT@/cgi/env"/>';
  test.each([
    [PROGRAM, '/', '', '/'],
    [PROGRAM, '/repo.git/tree/.gitignore?h=main', '', '/repo.git/tree/.gitignore'],
    [`<site path="git">${PROGRAM}</site>`, '/git/', '/git', '/'],
    [`<site path="git">${PROGRAM}</site>`, '/git/env/a%20b', '/git', '/env/a b'],
  ])('%s divides %s', async (host, url, SCRIPT_NAME, PATH_INFO) => {
    const { get } = await scripts('', { host });
    expect(variables(await get(url))).toMatchObject({ SCRIPT_NAME, PATH_INFO });
  });
});

test('scripts can open their standard streams by name, even once the body has ended', async () => {
  const { get, logs } = await scripts(`${HEAD}; cat /dev/stdin /dev/stdin >/dev/stdout; echo note >/dev/stderr`);
  const bodies = ['', ...'abcdefghi'];
  const responses = await Promise.all(bodies.map((body) => get('/bin/a', { method: 'POST', body })));
  expect(responses.map(({ body }) => body)).toEqual(bodies);
  await eventually(() => expect(JSON.stringify(logs)).toMatch('cgi/a: note'));
});

describe("a script's output", () => {
  test.each([
    [
      'Content-Type: text/x\n\nbody\n\nmore',
      { status: 200, headers: { 'content-type': 'text/x' }, body: 'body\n\nmore' },
    ],
    ['Status: 404 Gone\r\nContent-Type: text/x\r\n\r\nmine', { status: 404, body: 'mine' }],
    ['Status: 201\nSet-Cookie: a=1\nSet-Cookie: b=2\n\n', { status: 201, headers: { 'set-cookie': ['a=1', 'b=2'] } }],
    ['Location: http://a.test/b\n\n', { status: 302, headers: { location: 'http://a.test/b' } }],
    ['Status: 303 See\nLocation: /page.txt\n\n', { status: 303, headers: { location: '/page.txt' } }],
    ['Location: /page.txt\n\n', { status: 200, body: 'page' }],
    ['Location: /voilà \n\n', { status: 200, body: 'there' }],
    ['Location: /page.txt#top\n\n', { status: 302, headers: { location: '/page.txt#top' } }],
    ['Location: //a.test/b\n\n', { status: 302, headers: { location: '//a.test/b' } }],
    ['Location: /%zz\n\n', { status: 502 }],
    ['Content-Length: 4 \n\nbody', { status: 200, headers: { 'content-length': '4' } }],
    ['Content-Length: 4\nContent-Length: 4\n\nbody', { status: 200, headers: { 'content-length': '4' } }],
    ['Content-Length: 4\n\nbody\n', { status: 200, body: 'body' }],
    ['Content-Length: 0\n\nbody', { status: 200, body: '' }],
    ['Content-Length: four\n\nbody', { status: 502 }],
    ['Content-Length: 4\nContent-Length: 9\n\nbody', { status: 502 }],
    ['Location: /none\n\n', { status: 404 }],
    ['Location: /bin/a\n\n', { status: 500 }],
    ['Content-Type: text/x\nTransfer-Encoding: gzip\n\nbody', { status: 200, body: 'body' }],
    ['', { status: 502 }],
    ['Content-Type: text/x\n', { status: 502 }],
    ['no header\n\n', { status: 502 }],
    ['Status: fine\n\n', { status: 502 }],
    ['X: a\rb\n\n', { status: 502 }],
  ])('%j gives %j', async (text, expected) => {
    const { port } = await scripts('cat output', {
      host: CGI + STATIC,
      files: { 'cgi/output': text, 'www/voilà': 'there' },
    });
    expect(await send(port, '/bin/a')).toMatchObject(expected);
  });

  test('keeps the bytes of its headers', async () => {
    const { port } = await scripts(String.raw`printf 'X-Name: \351 \303\251\n\n'; echo body`);
    expect((await send(port, '/bin/a')).headers['x-name']).toBe('\xe9 \xc3\xa9');
  });

  test.each([
    ['X: y', 200, '0123', undefined],
    ['ETag: W/"a"', 200, '0123', undefined],
    ['ETag: "a"', 206, '12', 'bytes'],
  ])('with %s answers a range with %d', async (header, ...expected) => {
    const { port } = await scripts(String.raw`printf 'Content-Length: 4\n${header}\n\n0123'`);
    const { status, body, headers } = await send(port, '/bin/a', { headers: { range: 'bytes=1-2' } });
    expect([status, body, headers['accept-ranges']]).toEqual(expected);
  });

  test('that redirects locally makes a GET without a body of a POST', async () => {
    const { port } = await scripts(String.raw`printf 'Location: /bin/env/b?c=1\n\n'`);
    const response = await send(port, '/bin/a?old', { method: 'POST', body: 'abc' });
    expect(variables(response)).toMatchObject({ REQUEST_METHOD: 'GET', PATH_INFO: '/b', QUERY_STRING: 'c=1' });
    expect(response.body).not.toMatch('CONTENT_');
  });

  test('on standard error goes to the log, up to a bound', async () => {
    const { get, logs } = await scripts(`cat noise >&2; ${HEAD}`, { files: { 'cgi/noise': 'oops'.repeat(250_000) } });
    expect(await get('/bin/a')).toMatchObject({ status: 200, body: '' });
    expect(JSON.stringify(logs)).toMatch('cgi/a: oops');
    expect(JSON.stringify(logs).length).toBeLessThan(50_000);
  });

  test.each([
    ['is killed', `${HEAD}; echo half; kill -9 $$`],
    ['ends short of its length', String.raw`printf 'Content-Length: 9\n\nhalf'`],
  ])('is broken off if the script %s', async (_, text) => {
    await expect(send((await scripts(text)).port, '/bin/a')).rejects.toThrow(/aborted|hang up|ECONNRESET/);
  });

  test('is 502 if the script cannot start, or its headers never end', async () => {
    const files = { 'cgi/b': { text: '#!/no/such/interpreter\n', mode: 0o755 } };
    const { get } = await scripts('yes "X: y"', { files });
    expect([(await get('/bin/a')).status, (await get('/bin/b')).status]).toEqual([502, 502]);
  });
});

describe("a request's body", () => {
  const CAT = `${HEAD}; echo "$CONTENT_LENGTH"; cat`;
  const body = 'abcdefg'.repeat(150_000);

  test.each([
    ['a length', ({ port }) => send(port, '/bin/a', { method: 'POST', body })],
    ['chunks', ({ get }) => get('/bin/a', { method: 'POST', body: Readable.from([body.slice(0, 9), body.slice(9)]) })],
    ['HTTP/2 and no length', ({ secure }) => ask(session(secure), '/bin/a', { ':method': 'POST' }, body)],
  ])('with %s reaches the script, which is told its length', async (_, post) => {
    expect((await post(await scripts(CAT))).body === `${body.length}\n${body}`).toBe(true);
  });

  test('need not be read', async () => {
    const { get } = await scripts(`${HEAD}; echo done`);
    expect(await get('/bin/a', { method: 'POST', body })).toMatchObject({ status: 200, body: 'done\n' });
  });

  test('need not have ended for the client to get a refusal', async () => {
    const { port } = await scripts(String.raw`printf 'Status: 413\nContent-Length: 9\n\ntoo large'`);
    const peer = await connect(port);
    peer.socket.write(`POST /bin/a HTTP/1.1\r\nHost: a.test\r\nContent-Length: ${2 * body.length}\r\n\r\n${body}`);
    await eventually(() => expect(peer.received).toMatch(/^HTTP\/1.1 413 .*too large$/s));
  });

  test('in chunks past the limit gets 413 and starts no script', async () => {
    const { get, root } = await scripts(`: > ran; ${HEAD}`, { server: '<maxrequestbodysize>1k</maxrequestbodysize>' });
    expect((await get('/bin/a', { method: 'POST', body: Readable.from([body]) })).status).toBe(413);
    expect(fs.existsSync(`${root}/cgi/ran`)).toBe(false);
  });

  test.each(['ends', 'is abandoned'])('in chunks leaves no file, named or open, once it %s', async (ending) => {
    const { get, root } = await scripts(CAT, { files: { 'spool/': '' } });
    vi.stubEnv('TMPDIR', `${root}/spool`);
    onTestFinished(() => vi.unstubAllEnvs());
    const isSpool = (name) => {
      const stats = fs.statSync(`/dev/fd/${name}`, { throwIfNoEntry: false });
      return stats?.isFile() && stats.size === 4321;
    };
    const spools = () => fs.readdirSync('/dev/fd').filter(isSpool);
    const client = new AbortController();
    const chunks = new PassThrough();
    chunks.write('x'.repeat(4321));
    const over = get('/bin/a', { method: 'POST', body: chunks, signal: client.signal }).catch(() => {});
    await eventually(() => expect(spools()).toHaveLength(1));
    if (ending === 'ends') chunks.end();
    else client.abort();
    await over;
    await eventually(() => expect([spools(), fs.readdirSync(`${root}/spool`)]).toEqual([[], []]));
  });
});

test('"dir" beside "root" is a template too', async () => {
  const host = '<cgi root="bin" dir="$u(no-such-user)"/>';
  const { output } = await explain('/bin/a', { loads: ['cgimod'], host, files: { '$u(no-such-user)/a': ENV } });
  expect(output).toMatch(/the rule does not cover/);
});

test('explain names the script without running it', async () => {
  const files = { 'cgi/a': sh(`: > ran; ${HEAD}`) };
  const { root, code, output } = await explain('/bin/a', { loads: ['cgimod'], host: CGI, files });
  expect([code, output]).toEqual([0, expect.stringContaining(`${root}/cgi/a`)]);
  expect(fs.readdirSync(`${root}/cgi`)).toEqual(['a']);
});

test.each(['<cgi root="" dir="."/>', '<fastcgi regexp="a" dir="." script="a" address="unix:@ROOT@/socket"/>'])(
  "a user's file cannot hold %s",
  async (rules) => {
    expect(await inUserFile('cgimod', rules)).toEqual({
      status: 500,
      log: expect.stringMatching(/cgi> .*user's file/),
    });
  },
);

test.each([
  ['<cgi root="a"/>', /"dir"/],
  ['<cgi program="a" root="b"/>', /cannot be combined/],
  ['<cgi program=""/>', /"program" is empty/],
  ['<php dir="."/>', /"address"/],
  ['<php dir="" address="unix:a"/>', /"dir" is empty/],
  ['<php dir="." address="9000"/>', /expected an address/],
  ['<php dir="." address="unix:a" fallback="../a.php"/>', /expected a script inside "dir"/],
  ['<php dir="." address="unix:a" fallback="a.html"/>', /expected a script inside "dir"/],
  ['<cgi dir="a"/>', /either "root", or "regexp" with "script"/],
  ['<cgi regexp="a" dir="a"/>', /either "root"/],
  ['<cgi root="a" regexp="a" script="a" dir="a"/>', /either "root"/],
  ['<cgi regexp="a" dir="a" script="\\1"/>', /no group \\1/],
  ['<cgi root="a" dir="a"><setenv var="A=B" val=""/></cgi>', /not the name of a variable/],
  ['<cgi root="a" dir="a"><setenv var="A"/></cgi>', /"val"/],
  ['<cgi root="a" dir="a"><setnev/></cgi>', /setnev/],
  ['<fastcgi regexp="a" dir="a" script="a"/>', /"address"/],
  ['<fastcgi regexp="a" dir="a" script="a" address="9000"/>', /expected an address/],
  ['<fastcgi regexp="a" dir="a" script="a" address="a.test:90000"/>', /expected an address/],
])('%s is refused', async (host, message) => {
  expect((await refusal({ loads: ['cgimod'], host })).split('\n')[0]).toMatch(message);
});

test.each(['-1', 'soon'])('<cgitimeout value="%s"/> is refused', async (value) => {
  const server = `<extension name="cgimod"><cgitimeout value="${value}"/></extension>`;
  expect(await refusal({ server })).toMatch(/site\.conf:4:\d+: .*"value"/);
});

test('SERVER_ADDR is the address of the connection, over HTTP/2 too', async () => {
  const files = { 'cgi/a': String.raw`printf 'A: b\n\n%s ' "$SERVER_ADDR"; cat` };
  const host = '<cgi root="bin" dir="@ROOT@/cgi" exec="/bin/sh"/>';
  const { port, secure } = await secureSite({ loads: ['cgimod'], host, files });
  expect((await send(port, '/bin/a', { method: 'POST', body: 'one' })).body).toBe('127.0.0.1 one');
  expect((await ask(session(secure), '/bin/a', { ':method': 'POST' }, 'two')).body).toBe('127.0.0.1 two');
});
