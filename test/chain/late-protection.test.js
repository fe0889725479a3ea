import { expect, test } from 'vitest';
import { ozoned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const HIDE = '<hidefile><extension ext="bak"/></hidefile>';
const WWW = '<static dir="@ROOT@/www"/>';
const OTHER = '<static dir="@ROOT@/other"/>';
const PROXY = '<revproxy suburl="(.*)" dest="http://127.0.0.1:1/\\1"/>';
const PHP = '<fastcgi regexp=".*\\.php" dir="@ROOT@/www" script="\\0" address="127.0.0.1:1"/>';
const OUTSIDERS = '<if><not><ip value="::1"/></not><then><forbidden/></then></if>';
const loads = ['staticmod', 'authbasic', 'extendconfiguration', 'accesscontrol', 'revproxy', 'cgimod', 'userconf'];
const files = { 'www/admin/a.txt': '', 'other/': '' };
const at = (path, steps) => `<site path="${path}">${steps}</site>`;

const step = (traits) => ({ create: () => ({ traits, handle: () => ({ kind: 'next' }) }) });
const extensions = [{ name: 'third', tags: { gate: step({ protects: 'requests' }), all: step({ serves: {} }) } }];
const warningsOf = async (host) => (await site({ loads, host, files, extensions })).logs.map(({ msg }) => msg);

test.each([
  WWW + LOGIN,
  WWW + HIDE,
  WWW + HIDE + WWW,
  WWW + at('nowhere', LOGIN),
  WWW + at('admin', LOGIN + OTHER),
  WWW + at('admin', OUTSIDERS),
  WWW + at('club', `${LOGIN}<static dir="@ROOT@/www/admin"/>`),
  `${WWW}<if><path regexp="admin/.*"/><then>${LOGIN}</then></if>`,
  at('admin', OTHER) + at('admin', LOGIN),
  `<static regexp="(.*)" dest="@ROOT@/www/\\1"/>${at('admin', LOGIN)}${OTHER}`,
  PHP + at('admin', LOGIN) + WWW,
  `<cgi root="bin" dir="@ROOT@/www"/>${at('bin/admin', LOGIN)}${OTHER}`,
  PROXY + at('admin', LOGIN + OTHER),
  `${WWW}<gate/>`,
  `${WWW}<ifnotfound>${at('admin', '<forbidden/>')}</ifnotfound>`,
  `<all/>${LOGIN}${WWW}`,
])('protection comes too late in %s', async (host) => {
  expect(await warningsOf(host)).toEqual([
    expect.stringMatching(/site\.conf:6:\d+: <\w+> comes too late: the <\w+> on line 6/),
  ]);
});

test('a hiding rule with no step after it in its site draws a warning', async () => {
  expect(await warningsOf(at('admin', HIDE) + WWW)).toEqual([expect.stringMatching(/<hidefile> hides nothing/)]);
});

test.each([
  HIDE + at('admin', LOGIN) + WWW,
  WWW + LOGIN + OTHER,
  WWW + HIDE + OTHER,
  WWW + OUTSIDERS,
  WWW + at('api', LOGIN + PROXY),
  WWW + at('api', LOGIN) + PROXY,
  at('public', '<static dir="@ROOT@/www/admin"/>') + LOGIN + WWW,
  `<static regexp=".*\\.css" dest="@ROOT@/www/\\0"/>${LOGIN}${WWW}`,
  `<if><ip value="::1"/><then>${WWW}</then></if>${LOGIN}${WWW}`,
  `${PHP}<hidefile><extension ext="php"/></hidefile>${WWW}`,
  `<revproxy suburl="api/(.*)" dest="http://127.0.0.1:1/\\1"/>${at('admin', LOGIN)}${WWW}`,
  `${HIDE}<userdirs/>`,
  `${WWW}<ifnotfound><if><path regexp="api/.*"/><then><forbidden/></then></if></ifnotfound>`,
  `${WWW}<ifnotfound>${OUTSIDERS}</ifnotfound>`,
  `${WWW}<ifnotfound>${at('nowhere', '<forbidden/>')}</ifnotfound>`,
  `${PROXY}<ifnotfound><forbidden/></ifnotfound>`,
])('%s draws no warning', async (host) => {
  expect(await warningsOf(host)).toEqual([]);
});

test('explain shows the steps that a response has skipped', async () => {
  const host = `${WWW}\n${at('admin', LOGIN)}\n${HIDE}${at('other', LOGIN + OTHER)}`;
  const root = tempTree({ ...files, conf: configuration({ loads, host }) });
  const { output } = await ozoned(['explain', '-c', 'conf', '/admin/a.txt'], root);
  const skipped = Array.from(output.matchAll(/(<\w+>) skipped.* conf:(\d)/g), (match) => match.slice(1).join(' '));
  expect(skipped).toEqual(['<site> 7', '<authbasic> 7', '<hidefile> 8']);
});

test.each([
  '<userdirs homes="home"/>',
  '<userconf regexp="~([^/]*)/(.*)" prefix="~\\1" url="\\2" conf="home/\\1/.ocsigen" localpath="home/\\1/www"/>',
])("check looks into the users' files of %s", async (host) => {
  const root = tempTree({
    conf: configuration({ loads, host }),
    'home/ann/.ocsigen': `\n${at('~ann/club', LOGIN)}`,
    'home/bob/.ocsigen': '<statik/>',
    'home/cy/.ocsigen': at('club', LOGIN),
  });
  const { code, output } = await ozoned(['check', '-c', 'conf'], root);
  expect(code).toBe(0);
  expect(output).toMatch(/ann\/\.ocsigen:2:7: .*repeats the prefix.*bob\/\.ocsigen:1:2: .*\/~bob\/ is closed/s);
  expect(output).not.toContain('cy');
});
