import { lstatSync } from 'node:fs';
import { expect, test } from 'vitest';
import { pathStatter } from '../../dist/src/files/stat-path.js';
import { tempTree } from '../support/files.js';

test.each([
  ['www/d/a', 'www', 'directory'],
  ['www/d/none', 'www', 'directory'],
  ['www/none/a', 'www', 'missing'],
  ['www/linked/a', 'www', 'unknown'],
  ['www/d/a', 'www/d/a', 'unknown'],
])('the folders on the way to %s from %s give "%s"', (path, base, status) => {
  const root = tempTree({ 'www/d/a': 'text', 'www/linked': { link: 'd' } });
  const statPath = pathStatter((one) => lstatSync(one, { throwIfNoEntry: false }) ?? 'missing');
  expect(statPath({ path: `${root}/${path}`, base: `${root}/${base}` }, 'folders')).toBe(status);
});
