// Runs one workload: every contestant in turn, round after round, so that a slow minute falls on all alike.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { gunzipSync } from 'node:zlib';
import { median, processTree, readWrk, root, run, write } from '../harness.js';
import { CLIENT_CORE } from './servers.js';

const CONNECTIONS = 64;
const WARM_UP = { seconds: 2, mostRuns: 12 };

/** A server that answers wrongly must not be timed. */
async function verify(name, server, { paths, file, headers = {} }) {
  const request = http.get(server.url + (server.paths ?? paths)[0], { headers, agent: false });
  const [response] = await once(request, 'response');
  const body = Buffer.concat(await response.toArray());
  const decoded = headers['accept-encoding'] ? gunzipSync(body) : body;
  assert.ok(decoded.equals(fs.readFileSync(`${root}/${file}`)), `${name} does not send ${file}: ${server.output}`);
}

async function load(server, workload, seconds) {
  const paths = server.paths ?? workload.paths;
  const flags = Object.entries(workload.headers ?? {}).flatMap(([name, value]) => [
    '-H',
    `${name === 'host' ? 'Host' : name}: ${value}`,
  ]);
  if (paths.length > 1) {
    write({
      'random.lua': `local requests = { "${paths.join('", "')}" }
        function init() for i, path in ipairs(requests) do requests[i] = wrk.format(nil, path) end end
        function request() return requests[math.random(#requests)] end`,
    });
    flags.push('-s', 'random.lua');
  }
  const wrk = ['wrk', '-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout', '30s', '--latency', ...flags];
  const [command, ...args] = [...CLIENT_CORE, ...wrk, server.url + paths[0]];
  return readWrk(await run(command, args));
}

/** Until caches and compilers have done their work: two runs in a row that gain less than a tenth on the best so far. */
async function warmUp(server, workload) {
  for (let run = 0, best = 0, level = 0; run < WARM_UP.mostRuns && level < 2; run++) {
    const { rate } = await load(server, workload, WARM_UP.seconds);
    level = rate < best * 1.1 ? level + 1 : 0;
    best = Math.max(best, rate);
  }
}

/** Each contestant's median rate and p99, the peak memory of its largest process, and the first one's ratio to it. */
export async function measure(workload, { rounds, seconds, only }) {
  const upstream = await workload.upstream?.();
  const entries = [];
  for (const [name, begin] of Object.entries(workload.contestants)) {
    if (only && entries.length > 0 && !(name in workload.targets)) continue;
    const server = await begin(upstream?.port);
    await verify(name, server, workload);
    await warmUp(server, workload);
    entries.push({ name, server, runs: [] });
  }
  for (let round = 0; round < rounds; round++) {
    for (const { server, runs } of round % 2 ? entries.toReversed() : entries) {
      runs.push(await load(server, workload, seconds));
    }
  }
  const ours = entries[0].runs;
  const results = entries.map(({ name, server, runs }) => ({
    name,
    rate: median(runs.map(({ rate }) => rate)),
    p99: median(runs.map(({ p99 }) => p99)),
    failed: runs.reduce((sum, { failed }) => sum + failed, 0),
    mb: Math.max(...processTree(server.child.pid).map(({ peakMb }) => peakMb)),
    ratios: runs.map(({ rate }, round) => ours[round].rate / rate),
    target: workload.targets[name],
  }));
  for (const server of [...entries.map((entry) => entry.server), upstream]) await server?.stop();
  return results;
}
