// Runs one workload. ozoned and one peer at a time take turns, so that a slow moment falls on both alike. With more in a
// round, each would wait so long that V8 took it for idle, shrank its heap and dropped its optimised code.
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
 * best so far, and a server on Node has had the workload's `warmUp` in all.
 */
async function warmUp(pair, workload) {
  const isWarm = ({ server, level, warmed }) =>
    level >= 2 && (!server.child.spawnargs.includes(runtime.node) || warmed >= (workload.warmUp ?? 0));
  for (let run = 0; run < WARM_UP.mostRuns && !pair.every(isWarm); run++) {
    for (const entry of pair.filter((one) => !isWarm(one) || run % 2 === 1)) {
      const { rate } = await load(entry.server, workload, WARM_UP.seconds);
      entry.level = rate < entry.best * 1.1 ? entry.level + 1 : 0;
      entry.best = Math.max(entry.best, rate);
      entry.warmed += WARM_UP.seconds;
    }
  }
}

async function finish({ name, server, runs, ratios }) {
  const mb = processTree(server.child.pid).reduce((sum, { peakMb }) => sum + peakMb, 0);
  await server.stop();
  const rate = median(runs.map((one) => one.rate));
  const p99 = median(runs.map((one) => one.p99));
  return { name, rate, p99, failed: runs.reduce((sum, { failed }) => sum + failed, 0), mb, ratios };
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
  async function enter([name, begin]) {
    const server = await begin(upstream?.port);
    await verify(name, server, workload);
    return { name, server, runs: [], ratios: [], level: 0, best: 0, warmed: 0 };
  }
  const ours = await enter(first);
  const others = [...builds, ...peers.filter(([peer]) => only?.includes(peer) ?? true)];
  const results = [];
  // With no peer, ozoned still has its turns.
  for (const other of others.length > 0 ? others : [undefined]) {
    const peer = other && (await enter(other));
    const pair = peer ? [ours, peer] : [ours];
    await warmUp(pair, workload);
    for (let round = 0; round < rounds; round++) {
      for (const { server, runs } of pair) runs.push(await load(server, workload, seconds * (workload.stretch ?? 1)));
      peer?.ratios.push(ours.runs.at(-1).rate / peer.runs.at(-1).rate);
    }
    if (peer) results.push(await finish(peer));
  }
  results.unshift(await finish(ours));
  await upstream?.stop();
  return results;
}
