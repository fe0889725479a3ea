import fs from 'node:fs';
import { found, lookUpFile } from 'ozoned';
import { expect, onTestFinished, test, vi } from 'vitest';
import { clearFileCache } from '../../dist/src/files/file-cache.js';
import { withSteps } from '../chain/steps.js';
import { freshness, tempTree } from '../support/files.js';

/** Serves more files than the cache holds. `isKept` tells whether a file's content is still the one first read. */
async function largeSite() {
  clearFileCache();
  const root = tempTree({ 0: Buffer.alloc(256 * 1024) });
  for (let name = 1; name < 700; name++) fs.linkSync(`${root}/0`, `${root}/${name}`);
  const first = new Map();
  const handle = async (request) => {
    const { file } = await lookUpFile(request, { path: root + request.path, base: root });
    if (!first.has(request.path)) first.set(request.path, file.bytes);
    return found({ body: String(first.get(request.path) === file.bytes) });
  };
  const { get } = await withSteps([{ handle }]);
  return {
    async scan(from, to) {
      for (let name = from; name < to; name++) await get(`/${name}`);
    },
    /** Asks for a file on two more occasions. What it then gets counts as the content first read. */
    async settle(name) {
      for (let occasion = 0; occasion < 2; occasion++) {
        await freshness();
        first.delete(`/${name}`);
        await get(`/${name}`);
      }
    },
    async isKept(name) {
      await freshness();
      return (await get(`/${name}`)).body === 'true';
    },
  };
}

test('a scan pushes out no file that is in use, and one that keeps being asked for gets in all the same', async () => {
  const { scan, isKept, settle } = await largeSite();
  await scan(0, 350);
  await settle(349);
  await scan(350, 700);
  expect([await isKept(100), await isKept(349), await isKept(400)]).toEqual([true, true, false]);
});

test('files that have been idle for a minute make room for new ones', async () => {
  const { scan, isKept } = await largeSite();
  await scan(0, 350);
  const now = performance.now.bind(performance);
  const later = vi.spyOn(performance, 'now').mockImplementation(() => now() + 61_000);
  onTestFinished(() => later.mockRestore());
  await scan(350, 700);
  expect([await isKept(100), await isKept(400)]).toEqual([false, true]);
});
