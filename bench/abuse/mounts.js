// A mount that hangs: a FUSE file system whose process is stopped. Needs root and bindfs.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, root, run, start, startOzoned, until, write } from '../harness.js';
import { loading, ORDINARY, whileServing } from './bystander.js';

const SITES = 20;
const names = Array.from({ length: SITES }, (_, n) => `s${n}`);
write({
  ...Object.fromEntries(names.map((name) => [`exported/${name}/large`, Buffer.alloc(4e6)])),
  'random.lua': `local tails = { "", "large", "missing" }
    function request()
      local tail = tails[math.random(3)]
      return wrk.format(nil, "/s" .. math.random(0, ${SITES - 1}) .. "/" .. tail .. (tail == "missing" and math.random(1e6) or ""))
    end`,
});
fs.mkdirSync(`${root}/mounted`);

await check(`a mount that hangs under ${SITES} busy sites`, async () => {
  const mount = start(['bindfs', '-f', 'exported', 'mounted']);
  await until('the mount', () => fs.existsSync(`${root}/mounted/s0`));
  const sites = names.map((name) => `<site path="${name}"><static dir="mounted/${name}"/></site>`).join('');
  const server = await startOzoned(`<host><listdirs value="true"/>${sites}${ORDINARY}</host>`, {
    loads: ['staticmod', 'extendconfiguration'],
  });
  const ask = (seconds) =>
    fetch(`${server.url}/s0/large`, { method: 'HEAD', signal: AbortSignal.timeout(seconds * 1000) });
  try {
    return await whileServing(server, async () => {
      await loading(server.url, ['-c64', '-s', 'random.lua'], async () => {
        await sleep(1000);
        mount.child.kill('SIGSTOP');
        await sleep(2000);
        await assert.rejects(ask(2), { name: 'TimeoutError' });
      });
      mount.child.kill('SIGCONT');
      assert.equal((await ask(10)).status, 200);
      return 'its sites wait, and recover';
    });
  } finally {
    mount.child.kill('SIGCONT');
    await server.stop();
    await run('umount', ['-l', 'mounted']);
    await mount.stop();
  }
});
