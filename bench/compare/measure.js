// Runs one workload: every contestant in turn, round after round, so that a slow minute falls on all alike.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { median, processTree, root, run } from '../harness.js';
import { headerFlags, load, urlOf } from './load.js';
import { runtime } from './servers.js';

const WARM_UP = { seconds: 1, mostRuns: 40 };

/** A server that answers wrongly must not be timed. */
async function verify(name, server, workload) {
  const [flag, version] = workload.tls === 'h2' ? ['--http2', '2'] : ['--http1.1', '1.1'];
  const flags = ['-sS', '--noproxy', '*', '--cacert', 'crt', '--compressed', flag, '-w', '%{http_version}'];
  const got = await run('curl', [...flags, ...headerFlags(workload), urlOf(server, workload)]);
  const wanted = fs.readFileSync(`${root}/${workload.file}`, 'utf8') + version;
  assert.ok(got === wanted, `${name} does not send ${workload.file}: ${server.output}`);
}

/**
 * Until caches and compilers have done their work: each server has had two runs in a row that gain less than a tenth on its
 * best so far. The servers take turns here too, so that nothing expires in one that waits.
 */
async function warmUp(entries, workload) {
  const states = entries.map(({ server }) => {
    const least = (server.child.spawnargs.includes(runtime.node) && workload.warmUp) || 0;
    return { server, least, best: 0, level: 0 };
  });
  for (let run = 0; run < WARM_UP.mostRuns; run++) {
    for (const state of states.filter(({ level, least }) => level < 2 || run < least)) {
      const { rate } = await load(state.server, workload, WARM_UP.seconds);
      state.level = rate < state.best * 1.1 ? state.level + 1 : 0;
      state.best = Math.max(state.best, rate);
    }
  }
}

/** The first contestant again, as another commit's command runs it. */
async function withMain(main, begin) {
  runtime.main = main;
  const server = await begin();
  delete runtime.main;
  return server;
}

/**
 * Each contestant's median rate and p99, the peak memory of all its processes, and the first one's ratio to it. `beside` has
 * the commands of other commits, by name.
 */
export async function measure(workload, { rounds, seconds, only, beside }) {
  const upstream = await workload.upstream?.();
  const [first, ...peers] = Object.entries(workload.contestants);
  const builds = Object.entries(beside).map(([name, main]) => [name, (port) => withMain(main, () => first[1](port))]);
  const entries = [];
  for (const [name, begin] of [first, ...builds, ...peers.filter(([peer]) => only?.includes(peer) ?? true)]) {
    const server = await begin(upstream?.port);
    await verify(name, server, workload);
    entries.push({ name, server, runs: [] });
  }
  await warmUp(entries, workload);
  for (let round = 0; round < rounds; round++) {
    for (const { server, runs } of round % 2 ? entries.toReversed() : entries) {
      runs.push(await load(server, workload, seconds * (workload.stretch ?? 1)));
    }
  }
  const ours = entries[0].runs;
  const results = entries.map(({ name, server, runs }) => ({
    name,
    rate: median(runs.map(({ rate }) => rate)),
    p99: median(runs.map(({ p99 }) => p99)),
    failed: runs.reduce((sum, { failed }) => sum + failed, 0),
    mb: processTree(server.child.pid).reduce((sum, { peakMb }) => sum + peakMb, 0),
    ratios: runs.map(({ rate }, round) => ours[round].rate / rate),
  }));
  for (const server of [...entries.map((entry) => entry.server), upstream]) await server?.stop();
  return results;
}
