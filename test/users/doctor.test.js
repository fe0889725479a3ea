import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import http from 'node:http';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { denials, ENTER, READ } from '../../dist/src/users/doctor/permissions.js';
import { shellWord } from '../../dist/src/users/doctor/report.js';
import { listen } from '../support/client.js';
import { ozoned, spawned } from '../support/command.js';
import { tempTree, writeFiles } from '../support/files.js';
import { inProcess } from '../support/in-process.js';

/** An account that owns nothing and is in no group. */
const SERVER = '54321';
/** An account that no permission stops, wherever the temporary folder is. */
const AS_OWNER = ['--server-user', String(process.getuid())];
const CLUB = '<site path="club"><authbasic realm="Club"><htpasswd file=".htpasswd"/></authbasic></site>';
const SITE = {
  '.ocsigen': CLUB,
  '.htpasswd': 'sample:$2y$05$eCGw48kDnaTBtWlSt92y4eWWLnA4CP2bOJHQBeqptoD/MUQzwwk9O\n',
  'public_html/index.html': 'home',
  'public_html/club/list.txt': 'members',
  'public_html/docs/page.html': 'page',
};

/** A home with a site that works, apart from `files` and `modes`. */
function homeWith(files = {}, modes = {}) {
  const root = tempTree();
  const home = `${root}/ann`;
  writeFiles(home, SITE);
  writeFiles(home, files);
  execFileSync('chmod', ['-R', 'go=rX', home]);
  for (const [name, mode] of Object.entries(modes)) fs.chmodSync(`${home}/${name}`, mode);
  return home;
}

async function doctor(home, ...args) {
  const { code, output } = await inProcess(['doctor', '--server-user', SERVER, ...args], home, { HOME: home });
  // The temporary folder's own parents may be private, which is a true finding and not the one under test.
  const findings = output.split('\n\n').slice(1, -1);
  const outside = findings.filter((text) => /cannot enter/.test(text) && !text.includes(home));
  const own = findings.filter((text) => !outside.includes(text)).map((text) => text.replaceAll(home, '~'));
  const problems = own.filter((text) => text.startsWith('problem: '));
  expect(code, output).toBe(problems.length + outside.length > 0 ? 1 : 0);
  return { output, problems, notes: own.filter((text) => text.startsWith('note: ')) };
}

test('a site that works draws nothing, and the assumptions are stated', async () => {
  const home = homeWith(
    {
      '.ocsigen': `<hidefile><extension ext="bak"/></hidefile>${CLUB}`,
      'public_html/.git/config': '',
      'public_html/old.bak': '',
      'public_html/docs/.htaccess': '# Nothing but a comment',
      'public_html/loop': { link: '.' },
      'private/diary': '',
    },
    { '.': 0o711, 'public_html/docs': 0o711, 'public_html/.git': 0o700, 'public_html/old.bak': 0o600, private: 0o700 },
  );
  const { output, problems, notes } = await doctor(home);
  expect([...problems, ...notes]).toEqual([]);
  expect(output).toContain(`The site of ann is taken to be ${home}/public_html`);
  expect(output).toContain(`The server is taken to read files as ${SERVER}.`);
});

describe('permissions', () => {
  test('all that stop the server are reported at once, each with its command', async () => {
    const modes = {
      '.': 0o750,
      '.ocsigen': 0o600,
      '.htpasswd': 0o600,
      'public_html/club': 0o700,
      'public_html/club/list.txt': 0o600,
    };
    const { problems } = await doctor(homeWith({}, modes), '/~ann/club/list.txt');
    expect(problems.map((text) => text.split('\n').at(-1).trim())).toEqual([
      'chmod o+x ~',
      'chmod o+r ~/.ocsigen',
      'chmod o+r ~/.htpasswd',
      'chmod o+x ~/public_html/club',
      'chmod o+r ~/public_html/club/list.txt',
    ]);
  });

  test('a folder must be readable only if it is listed', async () => {
    const files = { '.ocsigen': '<site path="docs"><listdirs value="true"/></site>' };
    const { problems } = await doctor(homeWith(files, { 'public_html/docs': 0o711, 'public_html/club': 0o711 }));
    expect(problems).toEqual([expect.stringMatching(/cannot list ~\/public_html\/docs .*chmod o\+r/s)]);
  });

  test("the folders on the way to a link's target count", async () => {
    const home = homeWith({ 'work/cv.pdf': '', 'public_html/cv.pdf': { link: '../work/cv.pdf' } }, { work: 0o700 });
    expect((await doctor(home, '/~ann/cv.pdf')).problems).toEqual([expect.stringMatching(/chmod o\+x ~\/work$/)]);
  });

  test('a private script is never to be published', async () => {
    const modes = { 'db.php': 0o600, 'docs/index.php': 0o600, 'a.cgi': 0o700, 'a.pl': 0o700, 'a.py': 0o700 };
    const inFolder = (value) =>
      Object.fromEntries(Object.keys(modes).map((name) => [`public_html/${name}`, value(name)]));
    const home = homeWith(
      inFolder(() => '#!/bin/sh'),
      inFolder((name) => modes[name]),
    );
    expect(await doctor(home)).toMatchObject({ problems: [], notes: [] });
    for (const name of ['db.php', 'docs/', 'a.cgi', 'a.pl', 'a.py']) {
      expect((await doctor(home, `/~ann/${name}`)).problems, name).toEqual([]);
    }
    expect(JSON.stringify(await doctor(home, '/~ann/a.pl'))).not.toContain('chmod');
  });

  test.each([
    ['no rules', ''],
    ['rules that change settings', '<listdirs value="false"/>'],
  ])('under %s, a script is examined and a copy of it is not', async (_, rules) => {
    const files = {
      '.ocsigen': CLUB + rules,
      'public_html/db.php.bak': '',
      'public_html/a.cgi': '',
      'public_html/club/b.cgi': '',
    };
    expect((await doctor(homeWith(files, { 'public_html/db.php.bak': 0o600 }))).problems).toEqual([
      expect.stringContaining('a.cgi is not executable'),
      expect.stringContaining('b.cgi is not executable'),
    ]);
  });

  test.each([
    ['its owner', 0o044, READ, { uid: 1, groups: [] }, 'u+r'],
    ['its owner', 0o400, READ, { uid: 1, groups: [] }, undefined],
    ['a member of its group', 0o705, ENTER, { uid: 3, groups: [2] }, 'g+x'],
    ['a member of its group', 0o710, ENTER, { uid: 3, groups: [2] }, undefined],
    ['root', 0o600, READ, { uid: 0, groups: [] }, undefined],
  ])('only the bits of %s count for that account (%#)', (_, mode, right, account, grant) => {
    const need = { path: tempTree(), stats: { uid: 1, gid: 2, mode }, right };
    expect(denials([need], account).map(({ command }) => command[1])).toEqual(grant ? [grant] : []);
  });

  test("an unknown account may be in a group that is not the caller's", () => {
    // This getfacl finds no access control list.
    vi.stubEnv('PATH', tempTree({ getfacl: { text: '#!/bin/sh\n', mode: 0o755 } }));
    onTestFinished(() => vi.unstubAllEnvs());
    const doubt = (gid) =>
      denials([{ path: tempTree(), stats: { uid: 1, gid, mode: 0o750 }, right: ENTER }], { groups: [] })[0].doubt;
    expect([doubt(process.getegid()), doubt(54321)]).toEqual([undefined, 'the server is in its group, 54321']);
  });
});

test.each([
  ['an error', { '.ocsigen': '\n<statik dir="."/>' }, /^problem: ~\/\.ocsigen:2:2: .*\n +2 \| <statik.*closed/s],
  [
    'a repeated prefix',
    { '.ocsigen': CLUB.replace('club', '~ann/club') },
    /\.ocsigen:1:\d+: .*\n +1 \| <site.*closed/s,
  ],
  ['an oversized file', { '.ocsigen': ' '.repeat(300_000) }, /larger than/],
  ['a missing password file', { '.htpasswd': null }, /:1:\d+: the password file ~\/\.htpasswd does not exist/],
  ['an unknown hash', { '.htpasswd': 'sample:plain\n' }, /~\/\.htpasswd:1: .*skipped/],
  ['an .htaccess behind a password', { 'public_html/club/.htaccess': 'Require valid-user' }, /club\/\.htaccess/],
  ['a file of rules in the published folder', { 'public_html/.ocsigen': '' }, /public_html\/\.ocsigen/],
  ['a CGI script that is not executable', { 'public_html/a.cgi': '' }, /chmod u\+x ~\/public_html\/a\.cgi$/],
  ['a dangling link', { 'public_html/a': { link: 'gone' } }, /public_html\/a is a link that leads nowhere/],
  ['a missing index', { 'public_html/index.html': null }, /~\/public_html has no index/],
])('%s is reported once', async (_, files, expected) => {
  expect((await doctor(homeWith(files))).problems).toEqual([expect.stringMatching(expected)]);
});

test.each([
  [[]],
  [['--dir', 'www', '--conf', 'rules.xml']],
  [['--home', '.', '--domain', 'users.test', '/club/list.txt']],
])('as a process of its own, with %j, it says the same', async (flags) => {
  const home = homeWith({ 'rules.xml': '<statik/>' }, { '.htpasswd': 0o600 });
  const args = ['doctor', '--server-user', SERVER, ...flags];
  expect(await spawned(args, home, { env: { HOME: home } })).toEqual(await inProcess(args, home, { HOME: home }));
});

test('--dir and --conf name other places', async () => {
  const home = homeWith({ 'rules.xml': '<statik/>' });
  expect((await doctor(home, '--dir', 'www', '--conf', 'rules.xml')).problems).toEqual([
    expect.stringContaining('~/rules.xml:1:2'),
    expect.stringMatching(/~\/www does not exist.*mkdir/s),
  ]);
});

describe('with a URL', () => {
  test('only that page is examined, also after a rewrite and under a domain', async () => {
    const files = { '.ocsigen': '<rewrite regexp="short" url="docs/page.html" continue="true"/>' };
    const home = homeWith(files, { 'public_html/docs/page.html': 0o600, 'public_html/index.html': 0o600 });
    expect((await doctor(home, '/~ann/club/list.txt')).problems).toEqual([]);
    for (const args of [['/~ann/docs/page.html'], ['/%7Eann/short'], ['--domain', 'users.test', '/short']]) {
      expect((await doctor(home, ...args)).problems).toEqual([
        expect.stringMatching(/o\+r ~\/public_html\/docs\/page.html$/),
      ]);
    }
  });

  test.each([
    ['/~ann/gone.html', /404.*gone\.html does not exist/s],
    ['/~ann/club/gone.html', /club\/gone\.html does not exist/],
    ['/~ann/docs/', /docs has no index/],
    ['/~ann/docs', /docs has no index/],
  ])('%s is explained', async (url, expected) => {
    const { problems, notes } = await doctor(homeWith(), ...AS_OWNER, url);
    expect([...problems, ...notes].join('\n')).toMatch(expected);
  });

  test('the error page that it leads to must be readable too', async () => {
    const files = { '.ocsigen': '<static code="404" regexp=".*" dest="docs/page.html"/>' };
    const { problems } = await doctor(homeWith(files, { 'public_html/docs/page.html': 0o600 }), '/~ann/gone');
    expect(problems).toEqual([expect.stringContaining('chmod o+r ~/public_html/docs/page.html')]);
  });

  test("an absolute one shows the server's own status and reason", async () => {
    const port = await listen(http.createServer((_, response) => response.writeHead(403, { reason: 'closed' }).end()));
    const { problems } = await doctor(homeWith(), ...AS_OWNER, `http://127.0.0.1:${port}/~ann/`);
    expect(problems).toEqual([expect.stringMatching(/the server answers 403: closed\n.*administrator/)]);
  });

  test.each([
    [['ann'], '"ann" is no URL'],
    [['/index.html'], `"/index.html" is on no user's site`],
    [['/~no-such-user/'], 'there is no user "no-such-user"'],
    [['--server-user', 'no-such-user'], 'there is no user "no-such-user"'],
  ])('%j is refused', async (args, message) => {
    expect(await ozoned(['doctor', ...args], tempTree())).toEqual({
      code: 1,
      output: expect.stringContaining(message),
    });
  });
});

describe('odd file names', () => {
  const NAMES = ["it's $(here) `too`!", "a\x1b[2J\nproblem: b\\'", 'é\u202egpj.\x9b', '50% #1?'];

  test('do not reach the terminal as control characters', async () => {
    const entries = (value) => Object.fromEntries(NAMES.map((name) => [`public_html/${name}`, value]));
    const { output, notes } = await doctor(homeWith(entries(''), entries(0o600)));
    expect(notes.map((text) => text.split('\n').length)).toEqual([NAMES.length + 2]);
    expect(output.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u202e]/u);
  });

  test.skipIf(!fs.existsSync('/bin/bash')).each(NAMES)('are quoted so that a shell reads them back (%#)', (name) => {
    // Bash reads ~/.bashrc when its input is a socket, as a child's is.
    expect(execFileSync('/bin/bash', ['--norc', '-c', `printf %s ${shellWord(name)}`], { encoding: 'utf8' })).toBe(
      name,
    );
  });
});
