import { isIP } from 'node:net';
import fc from 'fast-check';
import { addressMatcher, continueWith } from 'ozoned';
import { describe, expect, test } from 'vitest';
import { ask, secureSite, session } from '../http/secure.js';
import { connect, send } from '../support/client.js';
import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { seeded } from '../support/seeded.js';
import { configuration, site } from '../support/site.js';

const loads = ['accesscontrol', 'userconf', 'outputfilter'];
const who = {
  userSafe: true,
  create: () => ({ handle: (it) => ({ kind: 'found', response: { body: `${it.remoteAddress} ${it.ssl}` } }) }),
};
const extensions = [{ name: 'probe', tags: { who } }];
const rules = (host, more) => site({ loads, extensions, host, ...more });
const unless = (condition) => `<if>${condition}<then><who/></then><else><forbidden/></else></if>`;

describe('a repeated header', () => {
  const banning = (name, regexp = 'robot') =>
    `<if><header name="${name}" regexp="${regexp}"/><then><forbidden/></then></if><who/>`;
  async function statusWith(port, name, values, path = '/') {
    const peer = await connect(port);
    peer.socket.write(`GET ${path} HTTP/1.0\r\n${values.map((value) => `${name}: ${value}\r\n`).join('')}\r\n`);
    return Number((await peer.closed).split(' ')[1]);
  }

  test.each(['X-Kind', 'User-Agent', 'Cookie', 'Set-Cookie'])('matches if any one %s does', async (name) => {
    const port = await (await rules(banning(name))).listen();
    const sent = [['person', 'robot'], ['robot', 'person'], ['person', 'other'], ['person, robot']];
    expect(await Promise.all(sent.map((values) => statusWith(port, name, values)))).toEqual([403, 403, 200, 200]);
  });

  test.each(['robot', 'person, robot'])('matches %s over both protocols', async (regexp) => {
    const { port, secure } = await secureSite({ loads, extensions, host: banning('x-kind', regexp) });
    const values = ['person', 'robot'];
    const { status } = await ask(session(secure), '/', { 'x-kind': values });
    expect([status, await statusWith(port, 'x-kind', values)]).toEqual([403, 403]);
  });

  test.each([
    [{ 'x-kind': 'person' }, 200],
    [{ 'x-kind': undefined }, 200],
    [{ 'x-kind': ['a', 'robot'] }, 403],
    [{ 'x-other': 'a' }, 403],
  ])('after a step has set %j gives %i', async (changes, status) => {
    const handle = (request) => continueWith(request.with({ headers: { ...request.headers, ...changes } }));
    const setter = { name: 'setter', tags: { set: { create: () => ({ handle }) } } };
    const { listen } = await rules(`<set/>${banning('x-kind')}`, { extensions: [...extensions, setter] });
    expect(await statusWith(await listen(), 'x-kind', ['person', 'robot'])).toBe(status);
  });

  test("may have 32 values under a user's rule", async () => {
    const host = '<userconf regexp="~ann/(.*)" conf="@ROOT@/rules" prefix="~ann" url="\\1" localpath="@ROOT@/www"/>';
    const port = await (await rules(host, { files: { rules: banning('x-kind'), 'www/a': '' } })).listen();
    const statuses = [32, 33].map((count) => statusWith(port, 'x-kind', Array(count).fill('a'), '/~ann/'));
    expect(await Promise.all(statuses)).toEqual([200, 431]);
  });
});

describe('a condition', () => {
  test.each([
    ['<ip value="10.0.0.0/8 ::1"/>', { remoteAddress: '::1' }, { remoteAddress: '11.0.0.1' }],
    ['<port value="81"/>', { url: 'http://a.test:81/' }, { url: 'http://a.test/', headers: { host: 'a.test:81' } }],
    ['<path regexp="%C3%A9/.*"/>', { url: '/%c3%a9/a' }, { url: '/e/a' }],
    ['<header name="X-A" regexp="a%20b"/>', { headers: { 'x-a': 'a%20b' } }, { headers: { 'x-a': 'a b' } }],
    ['<ssl/>', { url: 'https://a.test/' }, { headers: { 'x-forwarded-proto': 'https' } }],
    ['<header name="X-A" regexp="a|b"/>', { headers: { 'x-a': 'b' } }, { headers: { 'x-a': 'ab' } }],
    ['<header name="X-A" regexp=".*"/>', { headers: { 'x-a': '' } }, {}],
    ['<header name="constructor" regexp=".*"/>', { headers: { constructor: 'a' } }, {}],
    ['<method value="get"/>', {}, { method: 'HEAD' }],
    ['<path regexp="a b/é"/>', { url: '//a%20b/./%C3%A9?x' }, { url: '/a%20b%2F%C3%A9' }],
    ['<and><ssl/><path regexp=""/></and>', { url: 'https://a.test/' }, { url: 'https://a.test/b' }],
    ['<not><or><ssl/><path regexp="b"/></or></not>', {}, { url: '/b' }],
  ])('%s tells requests apart', async (condition, yes, no) => {
    const { get } = await rules(unless(condition));
    expect([(await get('/', yes)).status, (await get('/', no)).status]).toEqual([200, 403]);
  });

  test.each([
    ['HTTP/1.0', [200, 403, 403]],
    ['HTTP/1.1', [403, 200, 403]],
    ['HTTP/2', [403, 403, 200]],
  ])('on the protocol %s holds for it alone', async (protocol, expected) => {
    const { port, secure } = await secureSite({ loads, extensions, host: unless(`<protocol value="${protocol}"/>`) });
    const old = await connect(port);
    old.socket.write('GET / HTTP/1.0\r\n\r\n');
    const oldStatus = Number((await old.closed).split(' ')[1]);
    expect([oldStatus, (await send(port, '/')).status, (await ask(session(secure), '/')).status]).toEqual(expected);
  });

  test.each([
    ['<if><then/></if>', /:6:2: <if> needs one condition/],
    ['<if><ssl/><ssl/><then/></if>', /<if> needs one condition/],
    ['<if><ssl/><else/><then/></if>', /<if> needs one condition/],
    ['<if><ssl/><then x="1"/></if>', /unknown attribute "x" on <then>/],
    [unless('<sll/>'), /:6:6: unknown tag <sll>.*ssl/s],
    [unless('<ssl value="false"/>'), /unknown attribute "value" on <ssl>/],
    [unless('<and/>'), /<and> holds no condition/],
    [unless('<not><ssl/><ssl/></not>'), /<not> holds one condition/],
    [unless('<ip value=""/>'), /expected an IP address/],
    [unless('<ip value="10.0.0.0/33"/>'), /:6:6: .*got "10.0.0.0\/33"/],
    [unless('<method value="GET,PUT"/>'), /expected one method/],
    [unless('<header name="a b" regexp=""/>'), /:6:6: "a b" is not the name of a header/],
    ['<allow-forward-for trusted="proxy.test"/>', /:6:\d+: .*got "proxy.test"/],
  ])('%s is refused with its place', async (host, message) => {
    await expect(rules(host)).rejects.toThrow(message);
  });
});

describe('addressMatcher', () => {
  test.each([
    ['192.0.2.0/24', '192.0.2.255', '192.0.3.0'],
    ['192.0.2.9/24', '::ffff:192.0.2.1', '2001:db8::c000:201'],
    ['::ffff:192.0.2.0/120', '192.0.2.1', '192.0.3.1'],
    ['0.0.0.0/0', '8.8.8.8', '::1'],
    ['::/0', 'fe80::1%eth0', ''],
    ['2001:DB8::/32', '2001:db8:ffff::1', '2001:db9::'],
    ['10.0.0.0/8', '::ffff:a00:1', '::10.0.0.1'],
    ['::10.0.0.1', '::a00:1', '10.0.0.1'],
  ])('%s holds %s and not "%s"', (range, inside, outside) => {
    expect([inside, outside].map(addressMatcher([range]))).toEqual([true, false]);
  });

  test.each(['10.1', '010.0.0.1', '10.0.0.0/', '10.0.0.0/8/8', '::/129', 'localhost'])('refuses %s', (range) => {
    expect(() => addressMatcher([range])).toThrow(`got "${range}"`);
  });

  test('finds any address in the range that it spells itself', () => {
    const addresses = fc.oneof(fc.ipV4(), fc.ipV6()).filter(isIP);
    fc.assert(
      fc.property(addresses, (address) => addressMatcher([address])(address)),
      seeded(2000),
    );
  });
});

describe('behind a proxy', () => {
  test.each([
    ['', '192.0.2.1, 192.0.2.2', '192.0.2.2'],
    ['', '192.0.2.1, 192.0.2.2, 127.0.0.1', '192.0.2.2'],
    ['', 'forged, 192.0.2.2', '192.0.2.2'],
    ['', '192.0.2.1, unknown', '127.0.0.1'],
    ['', '192.0.2.1,', '127.0.0.1'],
    ['', 'fe80::1%eth0', '127.0.0.1'],
    ['', '192.0.2.1:4711', '192.0.2.1'],
    ['', '[2001:DB8:0:0::1]:4711', '2001:db8::1'],
    ['', '[::ffff:192.0.2.1]:4711', '192.0.2.1'],
    ['', '192.0.2.1, ::ffff:7f00:1', '192.0.2.1'],
    ['trusted="10.0.0.0/8, fd00::/8"', '10.0.0.1, 192.0.2.2, fd00::1, 10.0.0.2', '192.0.2.2'],
    ['trusted="10.0.0.0/8"', '10.0.0.1, 10.0.0.2', '10.0.0.1'],
    ['trusted="10.0.0.0/8"', '192.0.2.1, unknown, 10.0.0.2', '127.0.0.1'],
    ['check-equal-ip="true"', '192.0.2.1, 127.0.0.1', '192.0.2.1'],
    ['check-equal-ip="true"', '192.0.2.1', '127.0.0.1'],
  ])('<allow-forward-for %s> reads "%s" as %s, for the log too', async (attributes, header, client) => {
    const { get, accessLog } = await rules(`<allow-forward-for ${attributes}/><who/>`);
    expect((await get('/', { headers: { 'x-forwarded-for': header } })).body).toBe(`${client} false`);
    expect(accessLog.join()).toContain(`"${client}"`);
  });

  test("the last of several header lines counts, and a second tag does not reach the client's own", async () => {
    const { listen } = await rules('<allow-forward-for/><allow-forward-for/><who/>');
    const { body } = await send(await listen(), '/', { headers: { 'x-forwarded-for': ['10.0.0.1', '192.0.2.2'] } });
    expect(body).toBe('192.0.2.2 false');
  });

  test.each([
    ['http', 'HTTPS', true],
    ['http', 'https, http', false],
    ['https', 'http', false],
    ['https', 'gopher', true],
  ])('a request by %s with X-Forwarded-Proto: %s has ssl %s', async (scheme, header, ssl) => {
    const { get } = await rules('<allow-forward-proto/><who/>');
    const { body } = await get(`${scheme}://a.test/`, { headers: { 'x-forwarded-proto': header } });
    expect(body).toBe(`127.0.0.1 ${ssl}`);
  });
});

test.each([
  ['forbidden', 403],
  ['notfound', 404],
  ['stop', 200],
  ['nextsite', 200],
  ['nexthost', 200],
])('<%s/> after a response gives %i, and no later filter runs', async (tag, expected) => {
  const { get } = await rules(`<site path=""><who/><${tag}/></site><outputfilter header="x-later" dest="1"/>`);
  const { status, headers } = await get('/');
  expect([status, headers['x-later']]).toEqual([expected, undefined]);
});

test.each([
  [unless('<ip value="192.0.2.1"/>'), 403, ''],
  ['<ifnotfound code="4.."><who/></ifnotfound><iffound><stop/></iffound>', 200, ''],
  ['<nextsite/><forbidden/>', 200, ''],
  ['<nexthost/>', 404, ''],
  ['<notfound/>', 404, ''],
  ['<allow-forward-for/>', 500, "<allow-forward-for> is not allowed in a user's file"],
  ['<if><ssl/><then><allow-forward-proto/></then></if>', 500, "<allow-forward-proto> is not allowed in a user's file"],
  [unless('<path regexp="(?!a).*"/>'), 500, 'look-around'],
])("a user's file with %s gives %i", async (own, status, complaint) => {
  const host = '<userconf regexp="~ann/(.*)" conf="@ROOT@/own" prefix="~ann" url="\\1" localpath="@ROOT@"/><who/>';
  const { get, logs } = await rules(host, { files: { own } });
  expect([(await get('/~ann/')).status, (await get('/~bob/')).status]).toEqual([status, 200]);
  expect(logs).toMatchObject(complaint ? [{ msg: expect.stringContaining(complaint) }] : []);
});

test('explain shows the client, and each test with what it saw', async () => {
  const condition = '<or><ip value="10.0.0.0/8"/><header name="X-Key" regexp="k"/><path regexp="a.*"/></or>';
  const host = `<allow-forward-for/><allow-forward-proto/>\n<if>${condition}<then><forbidden/></then></if>`;
  const root = tempTree({ 'a.conf': configuration({ loads, host }) });
  const { output } = await ozoned(['explain', '-c', 'a.conf', '/ab', '-H', 'X-Forwarded-For: 192.0.2.1'], root);
  expect(output).toMatch(/the client is 192\.0\.2\.1\n.*X-Forwarded-Proto is absent.*<if> sub-result +a\.conf:7/s);
  expect(output).toMatch(/10\.0\.0\.0\/8: no, it is "192\.0\.2\.1"\n.*no, it is absent\n.*yes, it is "ab"/);
  expect(output).toMatch(/<forbidden> stop-all 403.*=> 403/s);
});
