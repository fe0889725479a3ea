import { once } from 'node:events';
import net from 'node:net';
import { found, next } from 'ozoned';
import { expect, onTestFinished, test } from 'vitest';
import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const LOGIN = '<authbasic realm="r"><plain login="ann" password="secret"/></authbasic>';
const HOSTS = `<host hostfilter="localhost example.org">
  <site path="admin">${LOGIN}</site>
  <site path="inside"><if><ip value="10.0.0.0/8"/><then/><else><forbidden/></else></if></site>
  <site path="secure"><if><ssl/><then/><else><forbidden/></else></if></site>
  <site path="api"><cache ttl="60"><revproxy to="http://127.0.0.1:1"/></cache></site>
  <site path="gone"><revproxy to="http://127.0.0.1:1"/><sethttpcode code="410"/></site>
  <site path="late"><revproxy to="http://127.0.0.1:1"/><forbidden/></site>
  <site path="sso"><authrequest to="http://127.0.0.1:1/"/></site>
  <site path="once"><ratelimit requests="1" seconds="3600"/></site>
  <redirect suburl="old" dest="/new"/>
  <redirect suburl="summer" dest="/été"/>
  <redirect suburl="away" dest="https://example.org/new"/>
  <rewrite regexp="alias" url="a.txt"/>
  <static dir="@ROOT@/www"/>
  <securityheaders/><deflate/>
</host>`;
const FILES = Object.fromEntries(['', 'inside/', 'secure/', 'sso/', 'once/'].map((at) => [`www/${at}a.txt`, 'a']));

const expecting = (...all) =>
  site({ loads: ['*'], files: FILES, hosts: HOSTS, server: all.map((one) => `<expect ${one}/>`).join('\n') });
const messages = ({ logs }) => logs.map(({ msg }) => msg).filter((text) => text.includes('<expect>'));

test.each([
  'url="/a.txt" status="200" step="static"',
  'url="/a.txt#top" status="200"',
  'url="/alias" step="static"',
  'url="/admin/" status="401" step="authbasic"',
  'url="/admin" status="301" location="/admin/" step="site"',
  'url="/admin/" status="4xx"',
  'url="/admin/" status="40X|5xx"',
  'url="/admin/" status="4.."',
  'url="/a.txt" method="delete" status="405"',
  'url="/inside/a.txt" status="403" step="forbidden"',
  'url="/inside/a.txt" from="10.1.2.3" status="200"',
  'url="/inside/a.txt" from="::ffff:10.1.2.3" status="200"',
  'url="https://example.org/secure/a.txt" status="200"',
  'url="http://example.org/secure/a.txt" status="403"',
  'url="http://other.example/" status="404"',
  'url="/old" location="/new" step="redirect"',
  'url="/summer" location="/été"',
  'url="https://example.org/old" location="https://example.org/new"',
  'url="https://example.org/away" location="/new"',
  'url="/api/" step="revproxy"',
  'url="/api/" step="<revproxy>"',
  'url="/api/" step="<revproxy/>"',
  'url="/gone/" status="410" step="revproxy"',
  'url="/late/" status="403" step="forbidden"',
  'url="/sso/a.txt" step="authrequest"',
  'url="/sso/a.txt" step="static"',
  'url="/once/a.txt" status="200"',
])('%s holds, also a second time', async (attributes) => {
  expect(messages(await expecting(attributes, attributes))).toEqual([]);
});

test.each([
  ['url="/a.txt" status="401"', /GET \/a.txt gets 200, not 401\n/],
  ['url="/a.txt" step="deflate"', /is answered by <static>, not by <deflate>/],
  ['url="/missing" step="static"', /is answered by no step, not by <static>/],
  ['url="/admin/" step="static"', /is answered by <authbasic>, not/],
  ['url="/a.txt" location="/b"', /gets 200, not a redirect to \/b/],
  ['url="/old" location="/newer"', /leads to \/new, not \/newer/],
  ['url="http://example.org/away" location="/new"', /leads to https:\/\/example.org\/new, not \/new/],
  ['url="/api/" status="200"', /left to <revproxy>.*200 cannot be confirmed.*write step="revproxy"/s],
  ['url="/api/" status="401"', /left to <revproxy>.*401 cannot be confirmed/],
  ['url="/api/" step="revproxy" location="/a"', /a redirect to \/a cannot be confirmed/],
  ['url="/sso/a.txt" status="200"', /left to <authrequest>.*write step="authrequest"/s],
  ['url="/a.txt" step="authrequest"', /is answered by <static>/],
  ['url="https://exmaple.org/.env" status="404"', /reaches no <host>/],
])('%s fails', async (attributes, message) => {
  const failures = messages(await expecting(attributes, attributes));
  expect(failures).toEqual([expect.stringMatching(message), expect.stringMatching(message)]);
  expect(failures[1]).toMatch(/^\S+site\.conf:5:\d+: <expect> fails: .*\n +5 \| <expect .*\n {2}=> /s);
});

test.each([
  ['url="/"', /states nothing that must hold/],
  ['status="200"', /needs the attribute "url"/],
  ['url="/" staus="200"', /Did you mean "status"/],
  ['url="admin/" status="401"', /bad "url".*expected \/a\/path/],
  ['url="example.org/admin/" status="401"', /bad "url"/],
  ['url="/admin/*" status="404"', /one URL, not a pattern/],
  ['url="http://ann:secret@example.org/" status="200"', /cannot hold a login/],
  ['url="/" status="401,403"', /no status matches "401,403"/],
  ['url="/" status=""', /no status matches/],
  ['url="/" status="(401"', /bad "status"/],
  ['url="/" status="200" method="GET POST"', /one method/],
  ['url="/" status="200" from="10.0.0.0/8"', /one IP address/],
  ['url="/" location=""', /bad "location"/],
  ['url="/" step="static|php"', /one tag/],
])('%s is an error', async (attributes, message) => {
  await expect(expecting(attributes)).rejects.toThrow(message);
});

test('a bare path that reaches no host fails, even if it expects 404', async () => {
  const server = await site({ server: '<expect url="/" status="404"/>', hosts: '<host hostfilter="example.org"/>' });
  expect(messages(server)).toEqual([expect.stringMatching(/reaches no <host>.*bare path goes to localhost/s)]);
});

test('a step that a tag makes answers in the name of that tag', async () => {
  const server = await site({
    loads: ['*'],
    files: { 'home/ann/public_html/index.html': 'a' },
    server: '<expect url="/~ann/" status="200" step="userdirs"/>',
    host: '<userdirs homes="@ROOT@/home"/>',
  });
  expect(messages(server)).toEqual([]);
});

test('inside a host it is misplaced, unless an extension has a tag of that name', async () => {
  const host = '<expect url="/" status="200"/>';
  await expect(site({ host })).rejects.toThrow('<expect> must stand directly inside <server>');
  const create = () => ({ handle: () => found({ body: 'mine' }) });
  const extensions = [{ name: 'mine', tags: { expect: { create } } }];
  const server = await site({ extensions, host: '<expect/>', server: '<expect url="/" step="expect"/>' });
  expect([messages(server), (await server.get('/')).body]).toEqual([[], 'mine']);
});

test('the server that serves has no trace of the requests', async () => {
  const create = () => {
    let seen = 0;
    return { handle: ({ path }) => (path === '/count' ? found({ body: String(++seen) }) : next()) };
  };
  const server = await site({
    loads: ['*'],
    extensions: [{ name: 'count', tags: { count: { create } } }],
    server: '<expect url="/count" status="200"/>',
    host: '<ratelimit requests="1" seconds="3600"/><cache ttl="60"><count/></cache>',
  });
  expect([server.logs, server.accessLog]).toEqual([[], []]);
  const { status, body, headers } = await server.get('/count');
  expect([status, body, headers['cache-status']]).toEqual([200, '1', expect.not.stringContaining('hit')]);
});

test('an exception that a start hook may explain is an unknown result, not a 500', async () => {
  const create = () => ({ handle: () => Promise.reject(new Error('no pool')) });
  const extensions = [{ name: 'db', hooks: { onPreStart() {} }, tags: { db: { create } } }];
  const server = await site({ extensions, host: '<db/>', server: '<expect url="/" status="500"/>' });
  expect(messages(server)).toEqual([expect.stringMatching(/unknown result: <db> failed.*start hooks of db/)]);
});

const check = (parts, files) => ozoned(['check'], tempTree({ 'ozoned.conf': configuration(parts), ...files }));

test('check fails with the line and the trace, and shows no secret', async () => {
  const server = '<env name="KEY" file="key"/><expect url="/?key=${KEY}" status="200"/>';
  const { code, output } = await check({ server }, { key: 'very-secret' });
  expect(code).toBe(1);
  expect(output).toMatch(/ozoned\.conf:4:\d+: <expect> fails: .* gets 404, not 200\n.*host \* +\S*ozoned\.conf:5/s);
  expect(output).not.toContain('very-secret');
});

test('a port that is not open draws a warning', async () => {
  const { code, output } = await check({ port: 8080, server: '<expect url="http://localhost:8081/" status="404"/>' });
  expect([code, output]).toEqual([0, expect.stringContaining('tests port 8081, which no <port> opens')]);
});

test('no upstream, authentication service or Redis is contacted', async () => {
  let connections = 0;
  const listener = net.createServer((socket) => {
    connections += 1;
    socket.destroy();
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => listener.close());
  const address = `127.0.0.1:${listener.address().port}`;
  const { code, output } = await check({
    loads: ['*'],
    server: `<extension name="redismod"><redis url="redis://${address}"/></extension>
      <expect url="/" step="revproxy"/><expect url="/" method="POST" step="revproxy"/>`,
    host: `<ratelimit requests="1" seconds="60"/><authrequest to="http://${address}/"/>
      <cache ttl="60"><revproxy to="http://${address}" health="/up"/></cache>`,
  });
  expect([code, output, connections]).toEqual([0, expect.stringContaining('2 expectations met'), 0]);
});
