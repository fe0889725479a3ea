import { expect, onTestFinished, test } from 'vitest';
import { tempTree } from '../support/files.js';
import { site } from '../support/site.js';

const loads = ['staticmod', 'extendconfiguration'];
const forbid = (regexp) => `<forbidfile><regexp regexp="${regexp}"/></forbidfile>`;

async function statuses(host, paths) {
  const names = ['a.txt', 'admin/k.txt', 'admin/k.txt.gz', 'admin/k.txt.br', 'admin/only.gz'];
  const root = tempTree({ ...Object.fromEntries(names.map((name) => [`up/www/${name}`, ''])), 'up/a/b/': '' });
  const before = process.cwd();
  process.chdir(`${root}/up${host.includes('../../') ? '/a/b' : ''}`);
  onTestFinished(() => process.chdir(before));
  const { get } = await site({ loads, host });
  return Promise.all(paths.map(async (path) => (await get(path)).status));
}

test.each([
  ['www/admin/.*', '<static dir="www"/>'],
  ['www/admin/.*', '<static dir="www/"/>'],
  ['\\./www/admin/.*', '<static dir="./www"/>'],
  ['\\.\\./\\.\\./www/admin/.*', '<static dir="../../www"/>'],
  ['www/admin/.*', '<static regexp="(.*)" dest="www/\\1"/>'],
  ['/.*/www/admin/.*', '<static dir="www"/>'],
])('the rule %s covers what %s serves', async (regexp, step) => {
  expect(await statuses(forbid(regexp) + step, ['/admin/k.txt', '/a.txt'])).toEqual([403, 200]);
});

test('a rule for dotfiles does not cover a folder that is written with dots', async () => {
  expect(await statuses(`${forbid('.*/\\..*')}<static dir="../../www"/>`, ['/a.txt'])).toEqual([200]);
});

test.each([
  ['forbidfile', 403],
  ['hidefile', 404],
])('under precompressed, <%s> covers the compressed copies of a file', async (tag, status) => {
  const host = `<${tag}><file file="k.txt"/></${tag}><static dir="www" precompressed="true"/>`;
  expect(await statuses(host, ['/admin/k.txt.gz', '/admin/k.txt.br', '/admin/only.gz'])).toEqual([status, status, 200]);
});
