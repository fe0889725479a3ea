import assert from 'node:assert/strict';
import fs from 'node:fs';
import { check, root, startOzoned } from '../harness.js';
import { ORDINARY, whileServing } from './bystander.js';

const ENTRIES = 100_000;

fs.mkdirSync(`${root}/www/crowd`);
for (let n = 0; n < ENTRIES; n++) fs.writeFileSync(`${root}/www/crowd/file ${(n * 7919) % ENTRIES}.txt`, '');

for (const clients of [1, 16]) {
  await check(`a folder of ${ENTRIES} entries, listed for ${clients} at once`, async () => {
    const host = `<host><listdirs value="true"/>${ORDINARY}</host>`;
    const server = await startOzoned(host, { loads: ['staticmod', 'extendconfiguration'] });
    async function list() {
      const page = await (await fetch(`${server.url}/crowd/`)).text();
      assert.equal(page.split('href="./').length - 1, ENTRIES);
    }
    return whileServing(server, async () => {
      const startedAt = performance.now();
      await Promise.all(Array.from({ length: clients }, list));
      return `took ${((performance.now() - startedAt) / 1000).toFixed(1)} s`;
    }).finally(server.stop);
  });
}
