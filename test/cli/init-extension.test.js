import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { ozoned, PROJECT } from '../support/command.js';
import { tempTree, writeFiles } from '../support/files.js';

// checks/extension.js runs the same project through npm.

test.each([
  ['request-id', 'request-id'],
  ['ozoned-greeter', 'greeter'],
])('the project %s loads, and passes its test and its type check', async (given, name) => {
  const root = tempTree();
  expect(await ozoned(['init', '--extension', given], root)).toMatchObject({ code: 0 });
  const cwd = `${root}/${given}`;
  writeFiles(cwd, {
    'node_modules/ozoned': { link: PROJECT },
    'node_modules/@types': { link: `${PROJECT}node_modules/@types` },
  });
  expect((await ozoned(['explain', '-c', 'ozoned.conf', '/hello'], cwd)).output).toContain(`<${name}> found 200`);
  const node = (...args) => spawnSync(process.execPath, args, { cwd, encoding: 'utf8' });
  expect(node('--test')).toMatchObject({ status: 0, stdout: expect.stringMatching(/ pass 2$/m) });
  expect(node(`${PROJECT}node_modules/typescript/bin/tsc`)).toMatchObject({ status: 0, stdout: '' });
});

test('the project takes ozoned from an archive of its own, and asks no registry for it', async () => {
  const root = tempTree();
  await ozoned(['init', '--extension', 'greeter', 'work'], root);
  const manifest = JSON.parse(fs.readFileSync(`${root}/work/greeter/package.json`));
  expect(Object.keys(manifest).filter((key) => /dependencies/i.test(key))).toEqual(['devDependencies']);
  const [, archive] = /^file:(.*\.tgz)$/.exec(manifest.devDependencies.ozoned);
  const bytes = gunzipSync(fs.readFileSync(`${root}/work/greeter/${archive}`));
  expect(bytes.includes(fs.readFileSync(`${PROJECT}dist/src/index.js`))).toBe(true);
});

test.each([
  ['../up', /cannot be the name/],
  ['Greeter', /cannot be the name/],
  ['', /cannot be the name/],
  ['static', /already has a tag/],
  ['staticmod', /already has a tag or an extension/],
  ['site', /already has a tag/],
  ['taken', /taken already exists/],
  ['plain', /cannot write plain: not a directory/],
])('the name %j is refused, and nothing is written', async (name, output) => {
  const root = tempTree({ 'taken/a': '', plain: '' });
  const result = await ozoned(['init', '--extension', name], root);
  expect(result).toEqual({ code: 1, output: expect.stringMatching(output) });
  expect(fs.readdirSync(root, { recursive: true }).sort()).toEqual(['plain', 'taken', 'taken/a']);
});
