import fs from 'node:fs';
import promises from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { site } from '../support/site.js';

const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';

async function ann(files) {
  const { root, get } = await site({
    loads: ['userconf'],
    host: '<userdirs homes="@ROOT@"/>',
    files: { 'ann/public_html/a.txt': 'a', ...files },
  });
  return { home: `${root}/ann`, conf: `${root}/ann/.ocsigen`, status: async () => (await get('/~ann/a.txt')).status };
}

/** Calls `action` each time that the server has read the times of `folder`. */
function afterStat(folder, action) {
  const { stat } = promises;
  const spy = vi.spyOn(promises, 'stat').mockImplementation(async (path) => {
    const stats = await stat(path);
    if (path === folder) action();
    return stats;
  });
  syncBuiltinESMExports();
  onTestFinished(() => {
    spy.mockRestore();
    syncBuiltinESMExports();
  });
}

test.each([
  ['a backup', '.ocsigen~'],
  ['a swap file', '.ocsigen.swp'],
  ['a lock', '.#.ocsigen'],
])('a server that has not seen the file waits for a slow editor that left %s', async (_, name) => {
  const { home, conf, status } = await ann({ 'ann/.ocsigen': LOGIN });
  fs.renameSync(conf, `${home}/${name}`);
  const answer = status();
  await sleep(200);
  fs.writeFileSync(conf, '');
  await sleep(50);
  fs.writeFileSync(conf, LOGIN);
  expect(await answer).toBe(401);
});

test('a file that is removed and created again, as git does, keeps its site closed', async () => {
  const { home, conf, status } = await ann({ 'ann/.ocsigen': LOGIN });
  afterStat(home, () => fs.writeFileSync(conf, LOGIN));
  fs.rmSync(conf);
  expect(await status()).toBe(401);
});

test('rules that a server saw long ago do not stand in for the newer ones being saved', async () => {
  const { conf, status } = await ann({ 'ann/.ocsigen': '<listdirs value="true"/>' });
  expect(await status()).toBe(200);
  fs.writeFileSync(conf, LOGIN);
  await sleep(2100);
  fs.renameSync(conf, `${conf}~`);
  const answer = status();
  await sleep(100);
  fs.writeFileSync(conf, LOGIN);
  expect(await answer).toBe(401);
});

test('a busy site without a file is examined once, however its home changes', async () => {
  const { home, status } = await ann();
  const examined = vi.fn();
  afterStat(home, examined);
  for (const name of ['a', 'b', 'c']) {
    fs.writeFileSync(`${home}/${name}`, '');
    expect(await status()).toBe(200);
  }
  expect(examined).toHaveBeenCalledOnce();
});
