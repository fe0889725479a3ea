import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { expect, test, vi } from 'vitest';

// The server asks once, as it is imported.
const { existsSync } = fs;
vi.spyOn(fs, 'existsSync').mockImplementation((path) => path !== '/proc/self/fd' && existsSync(path));
syncBuiltinESMExports();
const { HAS_PROC } = await import('../../dist/src/files/symlink-policy.js');
const { site } = await import('../support/site.js');

test.each([
  ['never', [200, 403, 403, 403], ['a.txt', 'd']],
  ['ownermatch', [200, 200, 200, 403], ['a.txt', 'd', 'link.txt', 'linked']],
  ['always', [200, 200, 200, 404], ['a.txt', 'd', 'link.txt', 'linked']],
])('without /proc, as on macOS, followsymlinks="%s" holds for files and listings', async (policy, statuses, names) => {
  expect(HAS_PROC).toBe(false);
  const { get } = await site({
    loads: ['staticmod', 'extendconfiguration'],
    host: `<followsymlinks value="${policy}"/><listdirs value="true"/><static dir="@ROOT@"/>`,
    files: { 'a.txt': 'A', 'd/b': 'B', 'link.txt': { link: 'a.txt' }, linked: { link: 'd' }, gone: { link: 'none' } },
  });
  const responses = await Promise.all(['/a.txt', '/link.txt', '/linked/b', '/gone'].map((url) => get(url)));
  expect(responses.map(({ status }) => status)).toEqual(statuses);
  const listing = JSON.parse((await get('/', { headers: { accept: 'application/json' } })).body);
  expect(listing.map(({ name }) => name).sort()).toEqual(names);
});
