import assert from 'node:assert/strict';
import fs from 'node:fs';
import os from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, root, start, startOzoned, until, write } from '../harness.js';
import { flood, ORDINARY, whileServing } from './bystander.js';

const loads = 'staticmod userconf redirectmod extendconfiguration accesscontrol rewritemod outputfilter'.split(' ');
const userconf = (home) =>
  `<userconf regexp="~([^/]*)/(.*)" conf="${home}/.ocsigen" prefix="~\\1" url="\\2" localpath="${home}/public_html"/>`;
const HOMES = userconf(`${root}/home/\\1`);

const repeat = (count, make) => Array.from({ length: count }, (_, n) => make(n)).join('');
const ALL = '<static dir="."/>';
/** Close to 500 instructions, which no automaton of a bounded size can stand in for. */
const costly = (n) => `(.*a.{470})+${n}`;
const scrambled = (length) => repeat(length, (n) => ((n * n) % 7 < 3 ? 'a' : 'b'));

/** A user's rules, each set within the limits, and the path below the site that costs most. */
const COSTLY_FILES = {
  'the costliest patterns': [repeat(100, (n) => `<redirect suburl="${costly(n)}" dest="/"/>`), scrambled(2000)],
  'those patterns in one step': [
    `<hidefile>${repeat(100, (n) => `<regexp regexp="${costly(n)}"/>`)}</hidefile>${ALL}`,
    scrambled(1500),
  ],
  '2,000 cheap patterns': [repeat(2000, (n) => `<redirect regexp="(.*)x${n}" dest="/"/>`), scrambled(200)],
  '2,000 folders': [repeat(2000, (n) => `<static dir="d${n}"/>`), 'a/b/c/d/e/f/g/h'],
  '1,000 folders behind 500 rules': [
    repeat(500, (n) => `<hidefile><extension ext="e${n}"/></hidefile>`) + repeat(1000, (n) => `<static dir="d${n}"/>`),
    'a',
  ],
  '1,999 headers': [ALL + repeat(1999, (n) => `<outputfilter header="x-${n}" dest="${'v'.repeat(80)}"/>`), 'a.txt'],
  '1,999 headers on any response': [
    repeat(1999, (n) => `<outputfilter always="true" header="x-${n}" dest="v"/>`) + ALL,
    'a.txt',
  ],
  'rewrites that multiply the URL': [
    repeat(1999, () => `<rewrite regexp="(.*)" url="${'\\1'.repeat(20)}" continue="true"/>`) + ALL,
    'a/%C3%A9',
  ],
  'a loop through 2,000 elements in 32 levels': [
    `${'<site path="">'.repeat(31)}${repeat(1968, () => '<listdirs value="true"/>')}${'</site>'.repeat(31)}<rewrite regexp="(.*)" url="\\1"/>`,
    'a',
  ],
};

for (const [name, [rules, path]] of Object.entries(COSTLY_FILES)) {
  await check(`a user's file with ${name}`, async () => {
    write({ 'home/u/.ocsigen': rules, 'home/u/public_html/a.txt': 'a' });
    const server = await startOzoned(`<host>${HOMES}${ORDINARY}</host>`, { loads });
    return whileServing(server, async () => {
      const { requests } = await flood(`${server.url}/~u/${path}`);
      assert.doesNotMatch(server.output, /is closed/);
      return `${requests} of its requests answered`;
    }).finally(server.stop);
  });
}

await check('a user who rewrites a file of 256 KiB in a loop', async () => {
  const rules = (round) => repeat(2000, (n) => `<redirect suburl="(.*)${round}-${n}" dest="/${'x'.repeat(80)}"/>`);
  const server = await startOzoned(`<host>${HOMES}${ORDINARY}</host>`, { loads });
  let round = 0;
  const rewriting = setInterval(() => {
    write({ 'home/u/new': rules(round++) });
    fs.renameSync(`${root}/home/u/new`, `${root}/home/u/.ocsigen`);
  }, 20);
  return whileServing(server, async () => {
    await flood(`${server.url}/~u/a`);
    assert.doesNotMatch(server.output, /is closed/);
  }).finally(() => server.stop(clearInterval(rewriting)));
});

/** Short, and small once compiled, but the engine folds the case of each character in each range. */
const slowToCompile = (ranges, n) => `(?i)[${'B-\u{1E900}'.repeat(ranges)}]${n}`;
const oneStep = (count, make) => `<hidefile>${repeat(count, (n) => `<regexp regexp="${make(n)}"/>`)}</hidefile>${ALL}`;
const MAX_WAIT_MS = 100;

/** The rules of each of several users, and the statuses that their sites may give. */
const SLOW_PATTERNS = {
  'a pattern that takes a second': [1, () => oneStep(1, (n) => slowToCompile(240, n)), [500]],
  'eight users with such a pattern': [8, (user) => oneStep(1, () => slowToCompile(240, user)), [500]],
  'a pattern that repeats large classes': [1, () => oneStep(1, () => `(?i)${'[\\pL\\PL\\pN]{999}'.repeat(55)}`), [500]],
  'such a pattern in a condition that is examined at load': [
    1,
    () => `<if><path regexp="${slowToCompile(240, 'index')}"/><then><forbidden/></then></if>`,
    [500],
  ],
  '100 slow patterns in one step': [1, () => oneStep(100, (n) => slowToCompile(1, n)), [200]],
  '1,990 patterns in one step': [1, () => oneStep(1990, (n) => `/${n}(?i).*/(\\pL+|x)`), [200]],
  'patterns that push each other out of the cache': [
    6,
    (user) => oneStep(100, (n) => `${n % 5 ? '' : slowToCompile(1, '')}.{470}${user}-${n}`),
    [200, 503],
  ],
};

for (const [name, [count, rules, statuses]] of Object.entries(SLOW_PATTERNS)) {
  await check(`compiling ${name}`, async () => {
    const users = Array.from({ length: count }, (_, n) => `c${n}`);
    for (const user of users)
      write({ [`home/${user}/.ocsigen`]: rules(user), [`home/${user}/public_html/a.txt`]: 'a' });
    const server = await startOzoned(`<host>${HOMES}${ORDINARY}</host>`, { loads });
    async function visit(user) {
      const response = await fetch(`${server.url}/~${user}/a.txt`);
      await response.arrayBuffer();
      assert.ok(statuses.includes(response.status), `status ${response.status}`);
    }
    const figures = await whileServing(server, async () => {
      await Promise.all(users.map(visit));
      for (let round = 0; round < 3; round++) for (const user of users) await visit(user);
    }).finally(server.stop);
    assert.ok(Number(/longest (\d+) ms/.exec(figures)[1]) < MAX_WAIT_MS, figures);
    return figures;
  });
}

const HUGE = 'x'.repeat(250_000);
const HUGE_FAULTS = {
  'attribute value': `<listdirs value="${HUGE}"/>`,
  'attribute name': `<listdirs ${HUGE}="true"/>`,
  'tag name': `<${HUGE}/>`,
  'list of attributes': `<listdirs ${repeat(20_000, (n) => `a${n}="" `)}/>`,
};

for (const [name, rules] of Object.entries(HUGE_FAULTS)) {
  await check(`an invalid user's file with a huge ${name} writes a short log line`, async () => {
    write({ 'home/u/.ocsigen': rules, 'home/u/public_html/a.txt': 'a' });
    const server = await startOzoned(`<host>${HOMES}</host>`, { loads });
    try {
      assert.equal((await fetch(`${server.url}/~u/a.txt`)).status, 500);
      await until('the log line', () => /is closed|x{1000}/.test(server.output));
    } finally {
      await server.stop();
    }
    const bytes = Buffer.byteLength(server.output);
    assert.ok(bytes < 8192, `${bytes} bytes were logged`);
    return `${bytes} bytes logged in all`;
  });
}

await check('a flood of unknown user names', async () => {
  write({ 'names.lua': 'function request() return wrk.format(nil, "/~nobody" .. math.random(1e9) .. "/") end' });
  const known = `<static regexp="home/(.*)" dest="$u(\\1)/ozoned-has-no-such-file"/>`;
  const server = await startOzoned(`<host>${userconf('$u(\\1)')}${known}${ORDINARY}</host>`, { loads });
  return whileServing(server, async () => {
    const flooding = flood(server.url, ['-s', 'names.lua']);
    await sleep(2000);
    const startedAt = performance.now();
    const { status } = await fetch(`${server.url}/home/${os.userInfo().username}`);
    const took = Math.round(performance.now() - startedAt);
    assert.equal(status, 404);
    return `${(await flooding).requests} names; a real user's first look-up took ${took} ms`;
  }).finally(server.stop);
});

/** Each puts a link to something forbidden in the place of something allowed, and back, as fast as it can. */
const SWAPS = {
  'a file': ['public_html/d/a.txt', `${root}/secret/d/a.txt`, '/~s/d/a.txt'],
  'a large file': ['public_html/d/large.txt', `${root}/secret/d/large.txt`, '/~s/d/large.txt'],
  'a folder': ['public_html/d', `${root}/secret/d`, '/~s/d/a.txt'],
  'a listed folder': ['public_html/d', `${root}/secret/d`, '/~s/d/'],
  public_html: ['public_html', `${root}/secret`, '/~s/d/a.txt'],
};
const SWAPPER = `const { renameSync: move, symlinkSync } = require('node:fs');
  const [, place, target] = process.argv;
  symlinkSync(target, place + '.link');
  // Only root can give a link another owner than its target's.
  if (process.getuid() === 0) require('node:fs').lchownSync(place + '.link', 60123, 60123);
  const linger = () => { for (const end = performance.now() + Math.random() ** 4; performance.now() < end; ); };
  for (;;) {
    move(place, place + '.real'); move(place + '.link', place); linger();
    move(place, place + '.link'); move(place + '.real', place); linger();
  }`;

for (const [name, [place, target, path]] of Object.entries(SWAPS)) {
  await check(`a user who swaps ${name} for a link`, async () => {
    fs.rmSync(`${root}/home/s`, { recursive: true, force: true });
    write({
      'home/s/.ocsigen': `<listdirs value="true"/>${ALL}`,
      'home/s/public_html/d/a.txt': 'public',
      'home/s/public_html/d/large.txt': 'public'.repeat(50_000),
      'secret/d/a.txt': 'SECRET',
      'secret/d/large.txt': 'SECRET'.repeat(50_000),
      'secret/d/SECRET': '',
    });
    const policy = process.getuid() === 0 ? 'ownermatch' : 'never';
    const server = await startOzoned(`<host><followsymlinks value="${policy}"/>${HOMES}</host>`, { loads });
    // Many paths at once start the file thread, which has a way of its own to read a file.
    for (let round = 0; round < 10; round++) {
      await Promise.all(
        Array.from({ length: 64 }, (_, n) => fetch(`${server.url}/~s/${round}-${n}`, { method: 'HEAD' })),
      );
    }
    const swapper = start([process.execPath, '-e', SWAPPER, `${root}/home/s/${place}`, target]);
    const seen = {};
    const end = Date.now() + 5000;
    async function ask() {
      while (Date.now() < end) {
        const response = await fetch(server.url + path);
        const outcome = (await response.text()).includes('SECRET') ? 'leaked' : response.status;
        seen[outcome] = (seen[outcome] ?? 0) + 1;
      }
    }
    await Promise.all(Array.from({ length: 8 }, ask)).finally(() => Promise.all([swapper.stop(), server.stop()]));
    const figures = `under ${policy}, ${JSON.stringify(seen)}`;
    assert.ok(!seen.leaked && !seen[500] && seen[200] > 0 && seen[403] > 0, figures + server.output);
    return figures;
  });
}
