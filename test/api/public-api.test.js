import fs from 'node:fs';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/command.js';
import { exportedNames, publicDeclarations } from './declarations.js';

const entry = (name) => `${PROJECT}dist/src/${name}.d.ts`;

// After a deliberate addition, run this file with --update. Whatever a snapshot has held must keep working.
test.each(['index', 'toolkit'])('the declarations of %s are those of its snapshot', async (name) => {
  await expect(publicDeclarations(entry(name))).toMatchFileSnapshot(`${name}.snapshot.txt`);
});

test('the root exports exactly the released names; new ones belong in the toolkit', () => {
  const released = fs.readFileSync(new URL('released-names.txt', import.meta.url), 'utf8').match(/\w+/g);
  expect(exportedNames(entry('index'))).toEqual(released);
});

test.each(['index', 'toolkit'])('every export of %s is in the API page', (name) => {
  const code = fs
    .readFileSync(`${PROJECT}docs/api.md`, 'utf8')
    .match(/`[^`\n]+`/g)
    .join(' ');
  expect(exportedNames(entry(name)).filter((one) => !new RegExp(`\\b${one}\\b`).test(code))).toEqual([]);
});
