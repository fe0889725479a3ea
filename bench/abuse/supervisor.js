// Signals, planted links and hanging workers. The check of links needs root, and is left out for other users.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, MAIN, processTree, root, run, start, startOzoned, until, write } from '../harness.js';
import { loading, ORDINARY, whileServing, workerOf } from './bystander.js';

const HANG_SECONDS = 2;
const hanging = { loads: ['staticmod'], via: ['env', `OZONED_HANG_TIMEOUT=${HANG_SECONDS}`] };
const HOST = `<extension module="stall.mjs"/><host><stall/>${ORDINARY}</host>`;

write({
  'stall.mjs': `const spent = () => { const { user, system } = process.cpuUsage(); return (user + system) / 1000; };
  export default { name: 'stall', tags: { stall: { create: () => ({ handle({ subPath }) {
    if (subPath === 'spin') for (;;);
    if (subPath === 'work') for (const end = spent() + 80; spent() < end; );
    return { kind: 'next' };
  } }) } } };`,
});

async function startServing(inside, options) {
  const server = await startOzoned(inside, options);
  await until('the server to serve', () => server.output.includes('Serving'));
  return server;
}

await check('SIGUSR1 to the whole process group, 500 times', async () => {
  const via = ['env', 'NODE_OPTIONS=--inspect-port=127.0.0.1:0'];
  const server = await startServing(`<logdir>signalled</logdir>${HOST}`, { loads: ['staticmod'], via });
  return whileServing(server, async () => {
    fs.rmSync(`${root}/signalled/access.log`);
    const [before] = processTree(server.child.pid);
    for (let count = 0; count < 500; count++) {
      process.kill(-server.child.pid, 'SIGUSR1');
      await sleep(4);
    }
    assert.doesNotMatch(server.output, /Debugger|inspector/);
    assert.ok(fs.existsSync(`${root}/signalled/access.log`), 'the logs were not reopened');
    await until('the old logs to close', () => processTree(server.child.pid)[0].descriptors <= before.descriptors);
    return 'logs reopened, no inspector';
  }).finally(server.stop);
});

await check('a worker in an endless loop', async () => {
  const server = await startServing(HOST, hanging);
  try {
    const { pid } = workerOf(server);
    const startedAt = performance.now();
    await assert.rejects(fetch(`${server.url}/spin`, { signal: AbortSignal.timeout(30_000) }), /fetch failed/);
    assert.equal((await fetch(`${server.url}/ordinary.txt`)).status, 200);
    assert.match(server.output, new RegExp(`worker ${pid} hangs`));
    return `at a timeout of ${HANG_SECONDS} s, serving again after ${((performance.now() - startedAt) / 1000).toFixed(1)} s`;
  } finally {
    await server.stop();
  }
});

await check('a worker that is starved of processor time', async () => {
  const server = await startServing(HOST, hanging);
  const { pid } = workerOf(server);
  const [, cpu] = /Cpus_allowed_list:\s*(\d+)/.exec(fs.readFileSync('/proc/self/status', 'utf8'));
  await run('taskset', ['-pc', cpu, String(pid)]);
  await run('renice', ['-n', '19', '-p', String(pid)]);
  // Linux may share the processor between sessions first, and each session has a nice value of its own.
  if (fs.existsSync(`/proc/${pid}/autogroup`)) fs.writeFileSync(`/proc/${pid}/autogroup`, '19');
  const hog = start(['taskset', '-c', cpu, 'sh', '-c', 'while :; do :; done']);
  try {
    const startedAt = performance.now();
    await fetch(`${server.url}/work`, { signal: AbortSignal.timeout(60_000) });
    const seconds = (performance.now() - startedAt) / 1000;
    assert.ok(seconds > 1.5 * HANG_SECONDS, `it was not starved: ${seconds} s`);
    assert.equal(workerOf(server).pid, pid);
    return `blocked for ${seconds.toFixed(1)} s at a timeout of ${HANG_SECONDS} s, and kept`;
  } finally {
    await Promise.all([hog.stop(), server.stop()]);
  }
});

if (process.getuid() === 0) {
  await check("a folder swapped with a link by the workers' account, during reloads and reopenings", async () => {
    const inside = `<user>nobody</user><datadir>data</datadir><uploaddir>data/tmp/up</uploaddir>
      <logdir>data/tmp/log</logdir><commandpipe>data/tmp/run/pipe</commandpipe><host>${ORDINARY}</host>`;
    fs.mkdirSync(`${root}/target`);
    const server = await startServing(inside, { loads: ['staticmod'] });
    const { uid, gid } = fs.statSync(`${root}/data`);
    // Each round offers an empty folder, so that root has everything to create again.
    const swap = `const attempt = (act) => { try { act(); } catch {} };
      for (let n = 0; n < 200000; n++) {
        attempt(() => fs.renameSync('tmp', 'old' + n));
        attempt(() => fs.symlinkSync('../target', 'tmp'));
        attempt(() => fs.unlinkSync('tmp'));
        attempt(() => fs.rmdirSync('old' + n));
        attempt(() => fs.mkdirSync('tmp'));
      }`;
    const swapper = start([process.execPath, '-e', `process.setgid(${gid}); process.setuid(${uid}); ${swap}`], {
      cwd: `${root}/data`,
    });
    const reopening = setInterval(() => server.child.kill('SIGUSR1'), 20);
    try {
      const { failed } = await loading(`${server.url}/ordinary.txt`, ['-c1'], async () => {
        for (let count = 0; count < 4; count++) {
          await run(process.execPath, [MAIN, 'reload', '-c', server.conf]).catch(() => {});
        }
      });
      assert.deepEqual(fs.readdirSync(`${root}/target`), []);
      assert.match(server.output, /data\/tmp is a symbolic link of another user/);
      assert.equal(failed, 0);
      return 'nothing was made behind the link';
    } finally {
      clearInterval(reopening);
      await Promise.all([swapper.stop(), server.stop()]);
    }
  });
}
