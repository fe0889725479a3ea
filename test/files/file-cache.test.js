import fs from 'node:fs';
import { found, lookUpFile } from 'ozoned';
import { expect, test } from 'vitest';
import { withSteps } from '../chain/steps.js';
import { freshness, tempTree } from '../support/files.js';

test('small files stay in memory until others need the room', async () => {
  const root = tempTree({ 0: Buffer.alloc(256 * 1024) });
  let file;
  const handle = async (request) => {
    ({ file } = await lookUpFile(request, { path: root + request.path, base: root }));
    return found({});
  };
  const { get } = await withSteps([{ handle }]);
  const bytesOf = (name) => get(`/${name}`).then(() => file.bytes);
  const names = Array.from({ length: 300 }, (_, index) => index + 1);
  for (const name of names) fs.linkSync(`${root}/0`, `${root}/${name}`);

  const first = await bytesOf(0);
  await freshness();
  expect((await bytesOf(0)) === first).toBe(true);
  for (const name of names) await bytesOf(name);
  expect((await bytesOf(0)) === first).toBe(false);
});
