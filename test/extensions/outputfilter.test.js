import { describe, expect, test } from 'vitest';
import { send } from '../support/client.js';
import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const loads = ['outputfilter', 'userconf', 'accesscontrol', 'authbasic', 'rewritemod'];
const PAGE = { headers: { 'x-old': 'a-b-a', 'set-cookie': ['a=1', 'b=2'], etag: '"v"' }, body: 'page' };

function handle({ subPath }) {
  if (subPath === 'crash') throw new Error('on purpose');
  return subPath === 'page' ? { kind: 'found', response: PAGE } : { kind: 'next' };
}
const extensions = [{ name: 'probe', tags: { page: { userSafe: true, create: () => ({ handle }) } } }];
const filtering = (host, files) => site({ loads, extensions, host, files });

describe('<outputfilter>', () => {
  test.each([
    ['X-Old', 'dest="new"', 'a-b-a'],
    ['X-Old', 'dest="new" replace="true"', 'new'],
    ['X-Old', 'dest="new" replace="false"', ['a-b-a', 'new']],
    ['X-Old', 'regexp="a" dest="[\\0]"', '[a]-b-[a]'],
    ['X-Old', 'regexp="^a" dest=""', '-b-a'],
    ['X-Old', 'regexp=".*" dest="$&amp;"', '$&'],
    ['X-Old', 'regexp="$" dest="!"', 'a-b-a!'],
    ['X-New', 'regexp=".*" dest="new"', undefined],
    ['X-New', 'dest="a&#13;b: c"', 'a%0Db: c'],
    ['Set-Cookie', 'regexp="(.+)" dest="\\1; Secure"', ['a=1; Secure', 'b=2; Secure']],
    ['constructor', 'dest="new" replace="false"', 'new'],
  ])('on %s with %s gives %j, each time', async (header, attributes, expected) => {
    const { get } = await filtering(`<page/><outputfilter header="${header}" ${attributes}/>`);
    await get('/page');
    expect((await get('/page')).headers[header.toLowerCase()]).toEqual(expected);
  });

  test('sends appended values on lines of their own', async () => {
    const { listen } = await filtering('<page/><outputfilter header="Set-Cookie" dest="c=3" replace="false"/>');
    expect((await send(await listen(), '/page')).headers['set-cookie']).toEqual(['a=1', 'b=2', 'c=3']);
  });

  test.each([
    ['substitutions', '<outputfilter header="X-Old" regexp="(.+)" dest="\\1\\1\\1\\1"/>'.repeat(8)],
    ['appended values', `<outputfilter header="X-Old" replace="false" dest="${'x'.repeat(6000)}"/>`.repeat(3)],
    ['one value', `<outputfilter header="X-New" dest="${'x'.repeat(17_000)}"/>`],
  ])('gives 500 where a header grows too long by %s', async (_, rules) => {
    const { get, logs } = await filtering(`<page/>${rules}`);
    expect((await get('/page')).status).toBe(500);
    expect(logs[0].err.message).toContain('beyond 16384 characters');
  });

  test.each([
    ['<outputfilter header="Content-Length" dest="1"/>', /:6:15: Content-Length frames the response/],
    ['<outputfilter header="transfer-encoding" regexp="a" dest="b"/>', /frames the response/],
    ['<outputfilter header="a: b" dest="1"/>', /"a: b" is not the name of a header/],
    ['<outputfilter header="a" regexp="a" replace="true" dest="1"/>', /not both/],
    ['<sethttpcode code="101"/>', /:6:14: .*at least 200/],
  ])('refuses %s', async (host, message) => {
    await expect(filtering(host)).rejects.toThrow(message);
  });
});

describe('<outputfilter always>', () => {
  const HOST = `<site path="s">
      <outputfilter header="X-Always" dest="yes" replace="false" always="true"/>
      <rewrite regexp="again" url="s/page"/>
      <if><path regexp="closed"/><then><forbidden/></then></if>
      <site path="login"><authbasic realm="r"><plain login="a" password="b"/></authbasic></site>
      <page/><iffound><stop/></iffound>
    </site><page/>`;

  test.each([
    [200, '/s/page', {}],
    [200, '/s/again', {}],
    [206, '/s/page', { range: 'bytes=0-1' }],
    [301, '/s/login', {}],
    [304, '/s/page', { 'if-none-match': '"v"' }],
    [401, '/s/login/', {}],
    [403, '/s/closed', {}],
    [404, '/s/none', {}],
    [412, '/s/page', { 'if-match': '"w"' }],
    [416, '/s/page', { range: 'bytes=99-' }],
    [500, '/s/crash', {}],
  ])('marks the %i of %s once', async (status, url, headers) => {
    const { get } = await filtering(HOST);
    expect(await get(url, { headers })).toMatchObject({ status, headers: { 'x-always': 'yes' } });
  });

  test('leaves alone a request that never reaches it', async () => {
    const { get } = await filtering(HOST);
    await get('/s/page');
    expect((await get('/page')).headers).not.toHaveProperty('x-always');
  });
});

test.each([
  [503, 'page'],
  [204, ''],
])('<sethttpcode code="%i"> sends the body "%s", whatever the conditions, and makes no page', async (code, body) => {
  const { get } = await filtering(`<page/><sethttpcode code="${code}"/>`);
  expect(await get('/page', { headers: { 'if-none-match': '"v"' } })).toMatchObject({ status: code, body });
  expect((await get('/none')).status).toBe(404);
});

describe("in a user's file", () => {
  const USER = '<userconf regexp="~ann/(.*)" conf="@ROOT@/own" prefix="~ann" url="\\1" localpath="@ROOT@"/>';
  const home = (rules) => filtering(`${USER}<page/>`, { own: `<page/>${rules}` });

  test('both tags work, for the prefix alone', async () => {
    const { get } = await home('<sethttpcode code="410"/><outputfilter header="X-Ann" dest="1" always="true"/>');
    expect(await get('/~ann/page')).toMatchObject({ status: 410, headers: { 'x-ann': '1' } });
    expect(await get('/~ann/none')).toMatchObject({ status: 404, headers: { 'x-ann': '1' } });
    expect((await get('/page')).headers).not.toHaveProperty('x-ann');
  });

  test.each([
    ['Strict-Transport-Security', 'dest="max-age=0"'],
    ['strict-transport-security', 'regexp=".*" dest="" always="true"'],
    ['ALT-SVC', 'dest="clear"'],
    ['Service-Worker-Allowed', 'dest="/"'],
    ['Clear-Site-Data', 'dest="*"'],
    ['NEL', 'dest="{}"'],
    ['Set-Cookie', 'dest="session=x; Path=/"'],
    ['Set-Cookie', 'dest="session=x; Path=/~ann/;  pAtH = /~anna"'],
    ['Set-Cookie', 'dest="session=x; Domain=a.test"'],
    ['X-Accel-Redirect', 'dest="/secret"'],
    ['x-accel-expires', 'dest="/secret"'],
    ['X_Accel_Redirect', 'dest="/secret"'],
    ['X-Sendfile', 'dest="/secret"'],
    ['X-Sendfile2', 'dest="/secret"'],
    ['X-LIGHTTPD-send-file', 'dest="/secret"'],
    ['X-LiteSpeed-Location', 'dest="/secret"'],
    ['X-Reproxy-URL', 'dest="/secret"'],
    ['Set-Cookie', 'regexp="HttpOnly" dest=""'],
  ])('%s with %s closes the site, though the main file may have it', async (header, attributes) => {
    const rule = `<outputfilter header="${header}" ${attributes}/>`;
    const { get, logs } = await home(rule);
    expect((await get('/~ann/page')).status).toBe(500);
    expect(logs[0].msg).toMatch(/own:1:\d+: .*a user's file/);
    expect((await (await filtering(`<page/>${rule}`)).get('/page')).status).toBe(200);
  });

  test.each(['c=3', 'path=/; Secure', 'c=3; Path=/~ann', 'c=3; Path=/~ann/b'])('the cookie %s is set', async (dest) => {
    const { get } = await home(`<outputfilter header="Set-Cookie" dest="${dest}" replace="true"/>`);
    expect((await get('/~ann/page')).headers['set-cookie']).toBe(dest);
  });

  test('a response cannot be given more than 100 headers', async () => {
    const many = (length) => Array.from({ length }, (_, n) => `<outputfilter header="x-${n}" dest="1"/>`).join('');
    const [some, more] = [await home(many(90)), await home(many(101))];
    expect([(await some.get('/~ann/page')).status, (await more.get('/~ann/page')).status]).toEqual([200, 500]);
  });
});

test('explain shows each header as it is left, and the status that was replaced', async () => {
  const host = `<redirect suburl=".*" dest="/a"/><outputfilter header="Location" regexp="a" dest="b"/>
    <outputfilter header="X-A" regexp="a" dest="b"/><sethttpcode code="308"/>
    <outputfilter header="X-B" dest="1" always="true"/>`;
  const root = tempTree({ 'a.conf': configuration({ loads: ['outputfilter', 'redirectmod'], host }) });
  const { output } = await ozoned(['explain', '-c', 'a.conf', '/'], root);
  expect(output).toMatch(/location: \/b\n.*there is no x-a header\n.*it was 301\n.*a\.conf:8\n +x-b: 1\n=> 308/s);
});
