import fs from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { eventually } from '../support/command.js';
import { freshness } from '../support/files.js';
import { site } from '../support/site.js';

// Answers are cached for the whole process, so each test asks for names of its own.

/** Knows every name that starts with "u", and user 1000 by number, as a real one does. */
const GETENT = `#!${process.execPath}
const names = process.argv.slice(3).filter((name) => name !== '--');
require('fs').appendFileSync('@ROOT@/asked', JSON.stringify(names) + '\\n');
if (names.includes('outage')) process.exit(1);
const known = names.filter((name) => /^(u|1000$)/.test(name));
for (const name of known) console.log(name + ':x:1000:1000::@ROOT@/home:/bin/false');
process.exitCode = known.length < names.length ? 2 : 0;`;

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

async function homes(host = '<static regexp="~([^/]*)/(.*)" dest="$u(\\1)/public_html/\\2"/>', files = {}) {
  const made = await site({
    loads: ['staticmod', 'redirectmod', 'userconf'],
    host,
    files: { 'bin/getent': { text: GETENT, mode: 0o755 }, asked: '', 'home/public_html/a.txt': 'mine', ...files },
  });
  vi.stubEnv('PATH', `${made.root}/bin`);
  const lines = () => fs.readFileSync(`${made.root}/asked`, 'utf8').split('\n').filter(Boolean);
  return { ...made, asked: () => lines().map((line) => JSON.parse(line)) };
}

test('the user database is asked once for a name, found or not', async () => {
  const { get, asked } = await homes();
  for (let round = 0; round < 2; round++) {
    expect((await get('/~ursula/a.txt')).body).toBe('mine');
    expect((await get('/~stranger/a.txt')).status).toBe(404);
  }
  expect(asked()).toEqual([['ursula'], ['stranger']]);
});

test('a name in use is asked for again before its answer expires, and an account that has gone is noticed', async () => {
  const { get, asked, root } = await homes();
  await get('/~ulrich/a.txt');
  fs.writeFileSync(`${root}/bin/getent`, GETENT.replace('(u|', '(').replaceAll('@ROOT@', root));
  const now = performance.now.bind(performance);
  vi.spyOn(performance, 'now').mockImplementation(() => now() + 20_000);
  await freshness();
  expect((await get('/~ulrich/a.txt')).body).toBe('mine');
  await eventually(async () => expect((await get('/~ulrich/a.txt')).status).toBe(404));
  expect(asked()).toEqual([['ulrich'], ['ulrich']]);
});

test.each(['1000', '', '-s', '..', 'u;id', 'u$(id)', 'u%20v', 'u:x', 'u%0A', 'u%2Fv', 'u'.repeat(300)])(
  '"%s" is no name, and is not asked for',
  async (name) => {
    const { get, asked } = await homes();
    expect((await get(`/~${name}/a.txt`)).status).toBe(404);
    expect(asked()).toEqual([]);
  },
);

test('a flood of names starts few look-ups, and the excess gets 503', async () => {
  const { get, asked } = await homes();
  const all = await Promise.all(Array.from({ length: 1100 }, (_, index) => get(`/~flood${index}/a.txt`)));
  expect(new Set(all.map(({ status }) => status))).toEqual(new Set([404, 503]));
  expect(asked().length).toBeLessThan(10);
  expect((await get('/~ulysses/a.txt')).body).toBe('mine');
});

test('a database that fails gives 503, not "no such user"', async () => {
  const { get, logs } = await homes();
  expect((await get('/~outage/a.txt')).status).toBe(503);
  expect(logs).toMatchObject([{ level: 'error' }]);
});

test("the two lines of Ocsigen's manual serve a user's site", async () => {
  const { get } = await homes(
    `<redirect regexp="(https?://[^/]*)/~([^/]*)" dest="\\1/~\\2/" />
     <userconf regexp="~([^/]*)/(.*)" conf="$u(\\1)/.ocsigen" prefix="~\\1" url="\\2" localpath="$u(\\1)/public_html" />`,
    { 'home/.ocsigen': '<static dir="."/>' },
  );
  expect((await get('http://own.test:81/~uma')).headers.location).toBe('http://own.test:81/~uma/');
  expect((await get('/~uma/a.txt')).body).toBe('mine');
  expect((await get('/~visitor/a.txt')).status).toBe(404);
});
