import { describe, expect, test } from 'vitest';
import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const loads = ['rewritemod', 'userconf', 'accesscontrol', 'extendconfiguration'];

function show({ url, host, ssl, path, subPath, query, originalPath, originalQuery, settings }) {
  const seen = { url, host, ssl, path, subPath, query, originalPath, originalQuery, lists: settings.listDirectories };
  return { kind: 'found', response: { body: JSON.stringify(seen) } };
}
const extensions = [{ name: 'probe', tags: { show: { userSafe: true, create: () => ({ handle: show }) } } }];

/** `see` gives what `<show/>` saw, or else the status. */
async function rewriting(host, more) {
  const made = await site({ loads, extensions, host, ...more });
  const see = async (url) => {
    const { status, body } = await made.get(url);
    return status === 200 ? JSON.parse(body) : status;
  };
  return { ...made, see };
}

describe('<rewrite>', () => {
  test.each([
    ['regexp="a/(.*)" url="b/\\1"', '/a/x%20y%2F%25?q=%26', { url: 'http://localhost/b/x%20y%2F%25?q=%26' }],
    ['regexp="a/(.*)" dest="/b/\\1"', '/a/x%3Fy', { path: '/b/x%3Fy', query: '' }],
    ['regexp="a\\?.*" url="b"', '/a?x=1', { query: '', originalPath: '/a', originalQuery: 'x=1' }],
    ['regexp="a" url="b" fullrewrite="fullrewrite"', '/a', { path: '/b', originalPath: '/b' }],
    ['regexp="a/(.*)" url="b?p=\\1"', '/a/x&admin=1', { query: 'p=x%26admin%3D1' }],
    ['regexp="a\\?(.*)" url="b/\\1"', '/a?../secret', { path: '/a' }],
    ['regexp="a\\?(.*)" url="b/\\1"', '/a?%2e%2E/secret', { path: '/a' }],
    ['regexp="a\\?(.*)" url="\\1"', '/a?http://other.test/', { host: 'localhost' }],
    ['regexp="a\\?(.*)" url="/\\1"', '/a?/other.test/', { host: 'localhost', path: '/other.test/' }],
  ])('%s takes %s where it should', async (attributes, url, expected) => {
    const { see } = await rewriting(`<rewrite ${attributes}/><show/>`);
    expect(await see(url)).toMatchObject(expected);
  });

  test('gives 400 where captured text makes no path', async () => {
    const { see } = await rewriting('<rewrite regexp="a\\?(.*)" url="b/\\1"/><show/>');
    expect([await see('/a?%00'), await see('/a?x%00')]).toEqual([400, 400]);
  });

  test('starts again with fresh settings, and meets the rules before it', async () => {
    const { see } = await rewriting(`<if><path regexp="closed"/><then><forbidden/></then></if>
      <site path="s"><listdirs value="true"/><rewrite regexp="(.*)" url="\\1"/></site><show/>`);
    expect([await see('/s/closed'), await see('/s/open')]).toMatchObject([403, { path: '/open', lists: false }]);
  });

  test('with continue lasts to the end of its site', async () => {
    const rule = '<rewrite regexp="a" url="/b" continue="true"/>';
    const { see } = await rewriting(`<site path="in">${rule}<show/></site><site path="out">${rule}</site><show/>`);
    expect([await see('/in/a'), await see('/out/a')]).toMatchObject([
      { path: '/in/b', subPath: 'b' },
      { path: '/out/a' },
    ]);
  });

  test.each([
    ['http', 'https'],
    ['https', 'http'],
  ])('can name another host, but a request by %s does not become one by %s', async (used, written) => {
    const hosts = `<host hostfilter="a.test"><rewrite regexp="(.*)" url="${written}://b.test/\\1"/></host>
      <host hostfilter="b.test"><show/></host>`;
    const { see } = await rewriting('', { hosts });
    expect(await see(`${used}://a.test/x`)).toMatchObject({ url: `${used}://b.test/x`, ssl: used === 'https' });
  });

  test('leaves a request that has a response alone', async () => {
    const { see } = await rewriting('<show/><rewrite regexp="a" url="b"/>');
    expect(await see('/a')).toMatchObject({ path: '/a' });
  });

  test('is followed <maxretries> times', async () => {
    const { see, logs } = await rewriting('<rewrite regexp="x(.*)" url="\\1"/><show/>', {
      server: '<maxretries>2</maxretries>',
    });
    expect([await see('/xxa'), await see('/xxxa')]).toMatchObject([{ path: '/a' }, 500]);
    expect(logs).toMatchObject([{ msg: expect.stringContaining('more than 2 retries') }]);
  });

  test('gives 414 before a URL grows without bound', async () => {
    const { see } = await rewriting(`${'<rewrite regexp="(.*)" url="\\1\\1" continue="true"/>'.repeat(4)}<show/>`);
    expect((await see(`/${'a'.repeat(500)}`)).subPath).toHaveLength(8000);
    expect(await see(`/${'a'.repeat(2000)}`)).toBe(414);
  });

  test.each([
    ['regexp="a"', /:6:2: <rewrite> needs either "url" or "dest"/],
    ['regexp="a" url="b" dest="c"', /needs either/],
    ['regexp="a" url="\\1"', /:6:21: bad "url"/],
    ['regexp="a" url="http://b.test/" continue="true"', /:6:21: with "continue", the URL is relative/],
  ])('refuses %s', async (attributes, message) => {
    await expect(rewriting(`<rewrite ${attributes}/>`)).rejects.toThrow(message);
  });
});

describe("in a user's file", () => {
  const USER = '<userconf regexp="~ann/(.*)" conf="@ROOT@/own" prefix="~ann" url="\\1" localpath="@ROOT@"/>';
  const home = (own) => rewriting(`<site path="u">${USER}<show/></site><show/>`, { files: { own } });

  test.each(['b', '/b', '//b', './b'])('%s starts at the prefix, even from a site', async (url) => {
    const { see } = await home(`<site path="s"><rewrite regexp="a" url="${url}"/></site>`);
    expect(await see('/u/~ann/s/a')).toMatchObject({ path: '/u/~ann/b' });
  });

  test.each(['http://b.test/', 'HTTPS://b.test/', '..', '../~bob/', 'a/../../b', '%2e%2E/b', '..?x'])(
    '%s closes the site',
    async (url) => {
      const { see, logs } = await home(`<rewrite regexp="a" url="${url}"/>`);
      expect(await see('/u/~ann/a')).toBe(500);
      expect(logs[0].msg).toContain('can only rewrite to a URL below /u/~ann/');
    },
  );

  test.each([
    ['\\1', '../../secret'],
    ['.\\1/secret', '.'],
    ['.\\1./secret', ''],
    ['%2\\1./secret', 'e'],
    ['\\1\\1/secret', '%2e'],
    ['..#\\1', ''],
  ])('%s with "%s" does not leave the prefix', async (url, query) => {
    for (const mode of ['true', 'false']) {
      const { see } = await home(`<rewrite regexp="a\\?=(.*)" url="${url}" continue="${mode}"/><show/>`);
      const seen = await see(`/u/~ann/a?=${query}`);
      expect(String(seen.path ?? seen)).toMatch(/^(403|500|\/u\/~ann\/.*)$/);
    }
  });

  test("a URL changed with continue does not reach the administrator's later steps", async () => {
    const { see } = await home('<rewrite regexp="a" url="b?c" continue="true" fullrewrite="true"/>');
    expect(await see('/u/~ann/a')).toMatchObject({ subPath: '~ann/a', query: '', originalPath: '/u/~ann/a' });
  });
});

test('explain shows why a rule did not apply, and where one leads', async () => {
  const host =
    '<rewrite regexp="x" url="y"/>\n<rewrite regexp="a\\?(.*)" url="b/\\1"/>\n<rewrite regexp="a.*" url="c"/>';
  const root = tempTree({ 'a.conf': configuration({ loads, host }) });
  const { output } = await ozoned(['explain', '-c', 'a.conf', '/a?..'], root);
  expect(output).toMatch(
    /a\.conf:6\n +"a\?\.\." does not match x\n.*a\.conf:7\n +the captured text would lead outside/,
  );
  expect(output).toMatch(/retry-with +a\.conf:8\n +to http:\/\/localhost\/c\nagain as/);
});
