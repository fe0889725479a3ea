import { describe, expect, test } from 'vitest';
import { site } from '../support/site.js';

const r = String.raw;
const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const WWW = '<static dir="@ROOT@/www"/>';
const at = (path, steps = LOGIN) => `<site path="${path}">${steps}</site>`;
const when = (condition, steps = LOGIN) => `<if>${condition}<then>${steps}</then></if>`;
const path = (regexp) => `<path regexp="${regexp}"/>`;
const hide = (rules) => `<hidefile>${rules}</hidefile>`;
const regexp = (source) => `<regexp regexp="${source}"/>`;
const NAMES = [
  'open.txt',
  'club/a.txt',
  'club/in/b.txt',
  'old/c.bak',
  'a,b/d.txt',
  'my notes.txt',
  'e.txt~',
  '.git/HEAD',
];
const filesIn = (folder) => Object.fromEntries(NAMES.map((name) => [`${folder}/${name}`, 'text']));

async function load(parts) {
  const { logs, get } = await site({ loads: ['*'], ...parts });
  return { status: async (url) => (await get(encodeURI(url))).status, messages: () => logs.map(({ msg }) => msg) };
}

const main = (rules) => load({ host: rules + WWW, files: filesIn('www') });

function user(rules) {
  const files = { ...filesIn('home/ann/public_html'), 'home/ann/.ocsigen': rules };
  return load({ host: '<userdirs homes="@ROOT@/home"/>', files });
}

/** The mistake is reported to both, closes the user's site, and its correction protects `file` and no more. */
async function expectCorrected(write, written, correction, file, places = [main, user]) {
  for (const place of places) {
    const prefix = place === user ? '/~ann/' : '/';
    const before = await place(write(written));
    expect(await before.status(`${prefix}open.txt`)).toBe(place === user ? 500 : 200);
    expect(before.messages().map((message) => correction.exec(message)?.[1])).toEqual([expect.any(String)]);
    const after = await place(write(correction.exec(before.messages()[0])[1]));
    expect([401, 404]).toContain(await after.status(prefix + file));
    expect(await after.status(`${prefix}open.txt`)).toBe(200);
    expect(after.messages()).toEqual([]);
  }
}

describe('the correction protects what was meant', () => {
  const SITE = /Write <site path="(.*?)">/;
  const PATTERN = /Write regexp="(.*)"/;
  const RULES = /Write (<.*>)\./;
  const guard = (source) => when(path(source));

  test.each([
    ...['club/*', '/club/**', 'club*', 'club/.*', '^/club', '^/club/.*$', 'club(/.*)?', 'club(/|$)', '^~ /club/'],
    ...['= /club', 'https://example.org/club/', 'club?page=1', 'club,old', 'club, old', '/club /old'],
  ])('<site path="%s">', (written) => expectCorrected(at, written, SITE, 'club/in/b.txt'));

  test.each(['~ann/club', '/~ann/club', 'public_html/club', '~/public_html/club'])(
    '<site path="%s"> of a user',
    (one) => expectCorrected(at, one, SITE, 'club/a.txt', [user]),
  );

  test('a site that repeats the one around it', () =>
    expectCorrected((inner) => at('club', at(inner)), '/club/in', SITE, 'club/in/b.txt'));

  test.each([
    ...[
      '/club/.*',
      '^/club',
      '^club/',
      'club/',
      'club/*',
      'club*',
      r`\/club\/.*`,
      './club/.*',
      '~ ^/club/',
      '(?i)/club/.*',
    ],
    ...['old/.*|/club/.*', 'old/.* | club/.*', 'old/.*,club/.*', '{old,club}/.*', '/(old|club)/', '(^|/)club/'],
    ...[
      'https://example.org/club/.*',
      'club/*.txt',
      r`club/in/b\.txt\?x=1`,
      'club/in/b.txt?x=1',
      '^club(/|$)',
      '/club',
      '(/old/.*|/club/.*)',
    ],
  ])('<path regexp="%s">', (written) => expectCorrected(guard, written, PATTERN, 'club/in/b.txt'));

  test.each([r`\.bak$`, r`\.(bak|old)$`, r`\.bak`, r`.*\.{bak,old}`, r`~* \.bak$`])('<path regexp="%s">', (one) =>
    expectCorrected(guard, one, PATTERN, 'old/c.bak'),
  );

  test.each(['club', 'club/?', '(club|old)', '~ann/club/.*', '/~ann/club/', 'public_html/club/.*', '.*/club/.*'])(
    '<path regexp="%s"> of a user',
    (written) => expectCorrected(guard, written, PATTERN, 'club/a.txt', [user]),
  );

  test.each(['club/in/.*', '/club/in/.*'])('<path regexp="%s"> in that site', (written) =>
    expectCorrected((one) => at('club', guard(one)), written, PATTERN, 'club/in/b.txt'),
  );

  test.each([r`\?all=1`, 'all=1', 'all=', '^all=.*'])('<query regexp="%s">', (written) =>
    expectCorrected((one) => when(`<query regexp="${one}"/>`), written, PATTERN, 'open.txt?a=b&all=1&c'),
  );

  test.each([
    ...['*.bak', 'old,bak', 'old bak', '.old, .bak', 'old|bak', r`\.bak$`, '{old,bak}', 'ba?', 'b*'].map((ext) => [
      `<extension ext="${ext}"/>`,
      'old/c.bak',
    ]),
    ...[
      '*.bak',
      '.bak',
      'c.*',
      r`\.bak$`,
      r`^c\.`,
      r`.*\.bak`,
      '*.{old,bak}',
      '*.old *.bak',
      'a.old,c.bak',
      'old/*',
      'old/',
    ].map((name) => [`<file file="${name}"/>`, 'old/c.bak']),
    ...[
      r`\.bak$`,
      r`\.(old|bak)$`,
      r`c\.bak`,
      r`[^/]*\.bak`,
      'old/.*',
      '^old/',
      '/old/.*',
      '(old|new)/.*',
      '.*/old/*',
    ].map((source) => [regexp(source), 'old/c.bak']),
    [regexp(r`.*\.(a|b)|\.bak$`), 'old/c.bak'],
    [regexp('.*/old/'), 'old/c.bak'],
    [regexp(r`(\.bak|~)$`), 'old/c.bak'],
    [regexp('~$'), 'e.txt~'],
    ['<extension ext="~"/>', 'e.txt~'],
    ['<file file="my%20notes.txt"/>', 'my notes.txt'],
    ['<file file="./club/a.txt"/>', 'club/a.txt'],
  ])('%s', (written, file) => expectCorrected(hide, written, RULES, file));

  test.each(['<file file="club"/>', regexp('.*/club'), '<file file="/~ann/club/a.txt"/>'])('%s of a user', (written) =>
    expectCorrected(hide, written, RULES, 'club/a.txt', [user]),
  );

  test.each(['<file file=".git"/>', regexp(r`\.git/.*`), regexp(r`(^|/)\.git`)])('%s', (written) =>
    expectCorrected(hide, written, RULES, '.git/HEAD', [main]),
  );
});

test.each([
  [at('*.php'), /no wildcards.*<path regexp/s],
  [at('users/:id'), /no wildcards/],
  [at('club/*', '<stop/>'), /no wildcards/],
  [when(path('/club/.*'), hide('<extension ext="txt"/>')), /starts with a slash/],
  [when(path('/club/.*'), when('<not><ip value="::1"/></not>', '<forbidden/>')), /starts with a slash/],
  [`<if><not>${path('/club/.*')}</not><then/><else>${LOGIN}</else></if>`, /starts with a slash/],
  [when('<header name="HTTP_USER_AGENT" regexp=".*"/>'), /Write name="user-agent"/],
  [when('<header name="Referrer" regexp=".*"/>'), /Write name="referer"/],
  [when('<header name="REMOTE_ADDR" regexp=".*"/>'), /<ip value/],
  [when(r`<header name="Referer" regexp="a\.test"/>`), /"https\?:\/\/a\\\.test\(\/\.\*\)\?"/],
  [when('<header name="Origin" regexp="https://a.test/"/>'), /Write regexp="https:\/\/a.test"/],
  [when('<header name="Host" regexp="https://a.test"/>'), /Write regexp="a.test"/],
  [when('<method value="ALL"/>'), /ALL is not a method/],
  [when('<ip value="0.0.0.0"/>'), /0\.0\.0\.0\/0 ::\/0/],
  [when('<and><method value="PUT"/><method value="POST"/></and>'), /never holds.*<or>/s],
  [when(`<and>${path('club/.*')}${path('old/.*')}</and>`), /never holds.*<or>/s],
])("%s closes a user's site", async (rules, message) => {
  const { status, messages } = await user(rules);
  expect(await status('/~ann/open.txt')).toBe(500);
  expect(messages()).toEqual([expect.stringMatching(message)]);
});

test.each([
  [at('club/*', '<listdirs value="true"/>'), /no wildcards/],
  [at('~ann/club', '<listdirs value="true"/>'), /repeats the prefix/],
  [when(path('/club/.*'), '<listdirs value="true"/>'), /starts with a slash/],
  [when(`<and>${path('old/.*')}<not>${path('/old/open')}</not></and>`), /starts with a slash/],
  [when('<header name="User-Agent" regexp="BadBot"/>', '<forbidden/>'), /"\.\*\(BadBot\)\.\*"/],
  [when(`<and>${path('old/.*')}<method value="GET"/></and>`), /does not cover HEAD/],
  ['<contenttype><file file="*.md" value="text/plain"/></contenttype>', /<extension ext="md" value="text\/plain"\/>/],
  [hide('<file file=".git"/>'), /not the files in it/],
  [when(path(r`/\.ht`)), /"\(\.\*\/\)\?\\\.ht\.\*"/],
  [hide('<file file=".ht*"/>'), /without wildcards/],
  [when(path(r`/\.git/.*`)), /starts with a slash/],
])('%s leaves nothing open, and only warns', async (rules, message) => {
  const { status, messages } = await user(rules);
  expect(await status('/~ann/open.txt')).toBe(200);
  expect(messages()).toEqual([expect.stringMatching(message)]);
});

const CORRECT = [
  ...['/club/', 'my notes', 'c++', 'v1.2', 'a%2Cb', 'a%2A', 'Q&amp;A (old)', '[id]', 'café'].map((one) => at(one)),
  ...[
    ...[
      'club(/.*)?',
      'club|club/.*',
      'club/|club/.+',
      'club/$',
      '^club$',
      '/?club/.*',
      '(.*/)?club/.*',
      'club/.*|/club/.*',
    ],
    ...[
      r`index\.php(/.*)?|.*\.php`,
      r`\.env`,
      r`\..*`,
      r`^login\.php`,
      r`run(\?.*)?`,
      'metrics',
      'old/[a-z/*]+',
      r`old/\w*`,
    ],
    ...[r`v\d{1,2}/.*`, 'my%20notes.txt', r`.* copy\.txt`, 'files?/.*', 'old/[^/]*', '(/|^)club/.*', 'club/*.*'],
  ].map((one) => when(path(one))),
  when(`<or>${path('club/')}${path('club/.+')}</or>`),
  when(path('club/'), '<listdirs value="true"/>'),
  when('<query regexp="^all=1$"/>'),
  when('<query regexp="page=2"/>', '<listdirs value="true"/>'),
  when('<header name="X_Token" regexp="secret"/>'),
  when(`<and>${path('old/.*')}<or><method value="GET"/><method value="HEAD"/></or></and>`),
  when(`<and>${path('club/.*')}${path('club/in/.*')}</and>`),
  ...['.bak', 'tar.gz', 'c++'].map((ext) => hide(`<extension ext="${ext}"/>`)),
  ...['my notes.txt', '.env', 'club/a.txt', 'Smith, J.pdf', '100%.txt', 'a (1).txt', 'a.b copy.txt x'].map((name) =>
    hide(`<file file="${name}"/>`),
  ),
  ...[
    r`.*\.bak$`,
    r`^.*/\.git(/.*)?`,
    r`(?i).*\.(bak|old)`,
    '/.*/club/.*',
    '(.*/)?club/.*',
    r`.+\.bak|.*~`,
    r`\S+\.bak`,
  ].map((one) => hide(regexp(one))),
  hide(`<file file=".git"/>${regexp(r`.*/\.git/.*`)}`),
  hide(regexp('.*/club$')),
  hide(`<file file="club"/>${regexp('.*/club/.*')}`),
];

test.each(CORRECT)('%s draws no warning', async (rules) => {
  const [admin, ann] = [await main(rules), await user(rules)];
  expect(await ann.status('/~ann/open.txt')).toBe(200);
  expect([...admin.messages(), ...ann.messages()]).toEqual([]);
});

test("a user's folder may have a name that looks like a mistake", async () => {
  const { status } = await user(at('a,b'));
  expect([await status('/~ann/a,b/d.txt'), await status('/~ann/open.txt')]).toEqual([401, 200]);
});

test('a folder on disk is no path of a site, but may start a pattern for files', async () => {
  expect((await main(at('@ROOT@/www/club'))).messages()).toEqual([expect.stringMatching(/names a folder on disk/)]);
  expect((await main(hide(regexp('@ROOT@/www/club/.*')))).messages()).toEqual([]);
});

test.each([
  ['.a.test', ['a.test *.a.test']],
  ['.*.a.test', ['*.a.test']],
  ['a.test _', ['*']],
  ['*.a.test a_b.test', []],
])('for hostfilter=%j the advice is %j', async (filter, advice) => {
  const { messages } = await load({ hosts: `<host hostfilter="${filter}"/>` });
  expect(messages().map((message) => /Write "(.*)"/.exec(message)[1])).toEqual(advice);
});
