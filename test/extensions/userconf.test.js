import { createHook } from 'node:async_hooks';
import { once } from 'node:events';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import net from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { freshness, isRoot, writeFiles } from '../support/files.js';
import { site } from '../support/site.js';

const ALL = '<static dir="."/>';
const CONF = 'home/ann/.ocsigen';
const PUBLIC = 'home/ann/public_html';
const NEVER = '<followsymlinks value="never"/>';
const LATER = '<redirect suburl=".*" dest="/later" status="307"/>';
const HOMES = '<static regexp="~([^/]*)/(.*)" dest="@ROOT@/home/\\1/public_html/\\2"/>';

/** Ann's file holds `rules`. A request that her site passes on gets 307. */
async function homes(rules, { before = '', after = LATER, conf = '.ocsigen', files, tags, wrap = (xml) => xml } = {}) {
  const created = [];
  const where = {
    userSafe: true,
    create(_, { user, sitePath }) {
      created.push({ user, sitePath });
      return { handle: (it) => ({ kind: 'found', response: { body: `${it.sitePath} ${it.subPath} ${it.query}` } }) };
    },
  };
  const userconf = `<userconf regexp="~([^/]*)/(.*)" conf="@ROOT@/home/\\1/${conf}" prefix="~\\1" url="\\2"
    localpath="@ROOT@/home/\\1/public_html"/>`;
  const made = await site({
    loads: ['staticmod', 'redirectmod', 'extendconfiguration', 'userconf'],
    extensions: [{ name: 'probe', tags: { ...tags, where, trusted: { create: () => ({}) } } }],
    host: wrap(before + userconf) + after,
    files: {
      [`home/ann/${conf}`]: rules,
      [`${PUBLIC}/a.txt`]: 'A',
      'home/ann/private/a.txt': 'private',
      [`home/bob/${conf}`]: ALL,
      'home/bob/public_html/b.txt': 'B',
      ...files,
    },
  });
  return { ...made, created, status: async (url) => (await made.get(url)).status };
}

describe("a user's file", () => {
  test('runs as a site at its prefix, with the query, and is told its limits', async () => {
    const wrap = (xml) => `<site path="people">${xml}</site>`;
    const { get, created, root } = await homes('<site path="s"><where/></site>', { wrap });
    expect((await get('/people/~ann/s/a%20b?x=1')).body).toBe('/people/~ann/s/ a b x=1');
    expect((await get('/people/~ann/s?x=1')).headers.location).toBe('/people/~ann/s/?x=1');
    const user = { file: `${root}/${CONF}`, prefix: '/people/~ann/', localPath: `${root}/${PUBLIC}` };
    expect(created).toMatchObject([{ user, sitePath: '/people/~ann/s/' }]);
  });

  test.each([
    ['is missing', null],
    ['is empty', ''],
    ['holds only a comment', '<!-- later -->'],
    ['finds nothing', '<static dir="none"/>'],
  ])('passes the request on if it %s', async (_, rules) => {
    const { status, logs } = await homes(rules);
    expect([await status('/~ann/a.txt'), await status('/~nobody/a.txt'), logs]).toEqual([307, 307, []]);
  });

  test('keeps a later <static> from what it forbids, even in another site, and for its own prefix alone', async () => {
    const wrap = (xml) =>
      `<site path="in">${xml}${HOMES}</site><site path="out">${xml}</site><site path="out">${HOMES}</site>`;
    const files = { 'home/bob/.ocsigen': '' };
    const { status } = await homes('<forbidfile><extension ext="txt"/></forbidfile>', { wrap, after: '', files });
    const all = [await status('/in/~ann/a.txt'), await status('/in/~bob/b.txt'), await status('/out/~ann/a.txt')];
    expect(all).toEqual([403, 200, 403]);
  });

  test('has no say outside its prefix', async () => {
    const { status } = await homes('<redirect fullurl=".*" dest="/mine"/>');
    const all = await Promise.all(['/~ann/', '/', '/~ann/../x', '/~bob/b.txt'].map(status));
    expect(all).toEqual([301, 307, 307, 200]);
  });

  test('is compiled once per version, and an edit shows promptly', async () => {
    const { get, root, created } = await homes('<where/>');
    await Promise.all([get('/~ann/'), get('/~ann/a')]);
    await freshness();
    await get('/~ann/b');
    expect(created).toHaveLength(1);
    writeFiles(root, { [CONF]: ALL });
    await freshness();
    expect((await get('/~ann/a.txt')).body).toBe('A');
  });

  test('is forgotten when many others need the room', async () => {
    const { get, root, created } = await homes('<where/>', { files: { big: `<!--${' '.repeat(250_000)}-->` } });
    await get('/~ann/');
    for (let index = 0; index < 70; index++) {
      fs.mkdirSync(`${root}/home/u${index}`);
      fs.linkSync(`${root}/big`, `${root}/home/u${index}/.ocsigen`);
      await get(`/~u${index}/`);
    }
    await get('/~ann/');
    expect(created).toHaveLength(2);
  });

  test.each([
    ['its own rules', `<listdirs value="true"/><defaultindex><index>rules</index></defaultindex>${ALL}`, ''],
    ['a later step', '<listdirs value="true"/>', HOMES],
  ])('is never served or listed by %s, under any name', async (_, rules, after) => {
    const files = { [`${PUBLIC}/alias`]: { link: 'rules' }, [`${PUBLIC}/here`]: { link: '.' } };
    const { get, status } = await homes(rules, { conf: 'public_html/rules', files, after });
    for (const name of ['rules', '%72ules', 'alias', 'here/rules']) expect(await status(`/~ann/${name}`)).toBe(404);
    const { body } = await get('/~ann/', { headers: { accept: 'application/json' } });
    expect(JSON.parse(body).map(({ name }) => name)).toEqual(['here', 'a.txt']);
  });

  test('may be as large, as long and as deep as the limits', async () => {
    const deep = `${'<site path="">'.repeat(31)}${ALL}${'</site>'.repeat(31)}`;
    const { status } = await homes((deep + '<site path="x"/>'.repeat(2000 - 32)).padEnd(256 * 1024));
    expect(await status('/~ann/a.txt')).toBe(200);
  });
});

describe('a faulty file closes that site alone, and is logged once', () => {
  async function expectClosed({ get, status, logs }, why) {
    const { body, ...response } = await get('/~ann/a.txt');
    expect(response.status).toBe(500);
    expect(body).not.toMatch(/home\/|\.ocsigen/);
    await freshness();
    expect([await status('/~ann/other'), await status('/~bob/b.txt')]).toEqual([500, 200]);
    expect(logs).toMatchObject([{ level: 'error', msg: expect.stringMatching(why) }]);
  }

  test.each([
    ['bad markup', '\n<static dir=".">', /\.ocsigen:2:2: <static> is never closed/],
    ['a fault after a good rule', `${ALL}<statik/>`, /unknown tag/],
    ['a tag that is not marked safe', '<site path="x"><trusted/></site>', /<trusted> is not allowed/],
    ['<userconf>', '<userconf/>', /not allowed/],
    ['<extension>', '<extension module="a.js"/>', /unknown tag/],
    ['<extconf>', '<extconf dir="."/>', /unknown tag/],
    ['<uploaddir>', '<uploaddir>a</uploaddir>', /not allowed/],
    ['<maxuploadfilesize>', '<maxuploadfilesize>1T</maxuploadfilesize>', /not allowed/],
    ['the link policy "always"', '<followsymlinks value="ALWAYS"/>', /not allowed/],
    ['an absolute dir', '<static dir="@ROOT@"/>', /inside the site/],
    ['a dir that climbs', '<static dir="a/../../private"/>', /inside the site/],
    ['an absolute dest', '<static regexp=".*" dest="@ROOT@/home/ann/private/a.txt"/>', /inside the site/],
    ['a dest that climbs', '<static code="404" dest="../private/a.txt"/>', /inside the site/],
    ['an index that climbs', '<defaultindex><index>../private/a.txt</index></defaultindex>', /name of a file/],
    ['a site that climbs', '<site path="../~bob"/>', /not a path below/],
    ['$u()', '<static regexp=".*" dest="$u(ann)/a"/>', /not allowed/],
    ['root', '<static regexp=".*" dest="a" root="."/>', /"root" is not allowed/],
    ['look-around', '<hidefile><regexp regexp="(?!a).*"/></hidefile>', /look-around/],
    ['a huge pattern', '<redirect suburl="(a{30}){30}" dest="/"/>', /instructions/],
    ['over 256 KiB', ALL.padEnd(256 * 1024 + 1), /256 KiB/],
    ['over 2,000 elements', ALL.repeat(2001), /2000 elements/],
    ['over 32 levels', '<site path="">'.repeat(33) + '</site>'.repeat(33), /32 levels/],
    ['bytes that are no text', Buffer.from([60, 97, 0, 1, 2]), /not text/],
    ['a link that leads nowhere', { link: 'gone' }, /symbolic link/],
  ])('for %s', async (_, rules, why) => {
    await expectClosed(await homes(rules), why);
  });

  test('for a folder', async () => {
    await expectClosed(await homes(null, { files: { [`${CONF}/`]: '' } }), /not a regular file/);
  });

  test('for a special file', async () => {
    const made = await homes(null);
    const socket = net.createServer();
    onTestFinished(() => socket.close());
    await once(socket.listen(`${made.root}/${CONF}`), 'listening');
    await expectClosed(made, /not a regular file/);
  });

  test('for a link that the policy refuses', async () => {
    await expectClosed(await homes({ link: '../bob/.ocsigen' }, { before: NEVER }), /symbolic link/);
  });

  test.skipIf(isRoot)('for a file that cannot be read', async () => {
    await expectClosed(await homes({ text: ALL, mode: 0 }), /permission denied/);
  });

  test('and again for each faulty version, until it is mended', async () => {
    const { status, root, logs } = await homes(null);
    const seen = [];
    for (const rules of ['<one/>', '<two/>', ALL]) {
      writeFiles(root, { [CONF]: rules });
      await freshness();
      seen.push(await status('/~ann/a.txt'));
    }
    expect([seen, logs.length]).toEqual([[500, 500, 200], 2]);
  });
});

describe('a user cannot', () => {
  test.each([
    ['x(.*)', '\\1', '/~ann/x../private/a.txt'],
    ['x(.*)', '.\\1/private/a.txt', '/~ann/x.'],
    ['x(.*)', '\\1', '/~ann/x..%2Fprivate%2Fa.txt'],
    ['x(.*)', '\\1', '/~ann/x@ROOT@/home/ann/private/a.txt'],
    ['(y?)x', '\\1@ROOT@/home/ann/private/a.txt', '/~ann/x'],
  ])('leave localpath by %s, %s and %s', async (regexp, dest, url) => {
    const { status, root } = await homes(`<static regexp="${regexp}" dest="${dest}"/>`);
    expect(await status(url.replace('@ROOT@', root))).toBe(307);
  });

  test.each([
    ['hidefile', 404],
    ['forbidfile', 403],
  ])("get round the main file's <%s>", async (tag, expected) => {
    const rules = `<${tag}/><defaultindex><index>a.txt</index></defaultindex><static regexp="other" dest="a.txt"/>${ALL}`;
    const before = `<${tag}><extension ext="txt"/></${tag}>`;
    const { status } = await homes(rules, { before, after: '', files: { [`${PUBLIC}/alias`]: { link: 'a.txt' } } });
    for (const name of ['a.txt', '', 'other', 'alias']) expect(await status(`/~ann/${name}`), name).toBe(expected);
  });

  test('loosen the link policy, though they can tighten it', async () => {
    const options = { after: '', files: { [`${PUBLIC}/out`]: { link: '../private' } } };
    const statusUnder = async (rules, before) => (await homes(rules, { ...options, before })).status('/~ann/out/a.txt');
    expect(await statusUnder(ALL)).toBe(200);
    expect(await statusUnder(NEVER + ALL)).toBe(403);
    expect(await statusUnder(`<followsymlinks value="ownermatch"/>${ALL}`, NEVER)).toBe(403);
  });

  test.each([
    ['dir', '<static dir="out"/>'],
    ['the fixed part of dest', '<static regexp="(.*)" dest="out/\\1"/>'],
  ])('hide a link in %s', async (_, rules) => {
    const files = { [`${PUBLIC}/out`]: { link: '../private' } };
    expect(await (await homes(rules, { before: NEVER, after: '', files })).status('/~ann/a.txt')).toBe(403);
  });

  test('make localpath itself a link', async () => {
    const files = { 'home/cy/.ocsigen': ALL, 'home/cy/public_html': { link: '../ann/private' } };
    expect(await (await homes(ALL, { before: NEVER, after: '', files })).status('/~cy/a.txt')).toBe(403);
  });

  test.skipIf(!isRoot)("link to another owner's file, directly or through a link of theirs", async () => {
    const files = {
      [`${PUBLIC}/direct`]: { link: '../private/a.txt', uid: 4242 },
      'home/ann/hop': { link: 'private/a.txt', uid: 4242 },
      [`${PUBLIC}/indirect`]: { link: '../hop', uid: 4242 },
    };
    const { status } = await homes(ALL, { after: '', files });
    expect([await status('/~ann/direct'), await status('/~ann/indirect')]).toEqual([403, 403]);
  });

  test.skipIf(!fs.existsSync('/proc/self/fd'))('win a race by swapping a folder for a link', async () => {
    const { get, root } = await homes(ALL, { before: NEVER, after: '' });
    const seen = new Set();
    // Each turn swaps one file-system call later than the turn before, to beyond the request's last one.
    for (let turn = 0, calls = 1; turn < calls + 10; turn++) {
      const folder = `${PUBLIC}/d${turn}`;
      writeFiles(root, { [`${folder}/a.txt`]: 'public' });
      await freshness();
      calls = 0;
      const init = (_, type) => {
        if (!type.startsWith('FSREQ') || calls++ !== turn) return;
        fs.renameSync(`${root}/${folder}`, `${root}/${folder}-old`);
        fs.symlinkSync('../private', `${root}/${folder}`);
      };
      const hook = createHook({ init }).enable();
      const { status, body } = await get(`/~ann/d${turn}/a.txt`).finally(() => hook.disable());
      seen.add(status === 200 ? body : status);
    }
    expect([seen.has(403), seen.has('public'), seen.has('private')]).toEqual([true, true, false]);
  });

  test('hold the processor with a run of costly steps', async () => {
    const order = [];
    const burn = () => {
      for (const end = performance.now() + 5; performance.now() < end; );
      order.push('step');
      return { kind: 'next' };
    };
    const { status } = await homes(`<site path="">${'<burn/>'.repeat(36)}</site>${ALL}`, {
      tags: { burn: { userSafe: true, create: () => ({ handle: burn }) } },
    });
    const timer = setInterval(() => order.push('other'), 1);
    expect(await status('/~ann/a.txt').finally(() => clearInterval(timer))).toBe(200);
    expect(order.slice(order.indexOf('step'), order.lastIndexOf('step'))).toContain('other');
  });

  test('make the server wait on a home folder', async () => {
    const { status, root } = await homes(`<listdirs value="true"/>${ALL}`, {
      files: { [`${PUBLIC}/l`]: { link: 'a.txt' } },
    });
    const spies = Object.keys(fs)
      .filter((name) => name.endsWith('Sync') && fs[name])
      .map((name) => vi.spyOn(fs, name));
    syncBuiltinESMExports();
    onTestFinished(() => {
      vi.restoreAllMocks();
      syncBuiltinESMExports();
    });
    expect(await Promise.all(['/~ann/', '/~ann/a.txt', '/~ann/l'].map(status))).toEqual([200, 200, 200]);
    const touched = spies.flatMap((spy) => spy.mock.calls.map(([path]) => String(path)));
    expect(touched.filter((path) => path.startsWith(root) || path.startsWith('/proc/self/fd'))).toEqual([]);
  });
});
