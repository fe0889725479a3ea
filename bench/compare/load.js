// The clients: wrk for HTTP/1.1, h2load for HTTP/2, and Node for TLS handshakes.
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { processorSeconds, readH2load, readWrk, root, run, write } from '../harness.js';
import { CLIENT_CORE, runtime } from './servers.js';

export const urlOf = ({ port, paths }, workload) =>
  `${workload.tls ? 'https' : 'http'}://127.0.0.1:${port}${(paths ?? workload.paths)[0]}`;

export const headerFlags = ({ headers = {} }) =>
  Object.entries(headers).flatMap(([name, value]) => ['-H', `${name === 'host' ? 'Host' : name}: ${value}`]);

const onClientCore = (...command) => run(CLIENT_CORE[0], [...CLIENT_CORE.slice(1), ...command], { timeout: 90_000 });

/** Loads a server for some seconds, and returns its `rate`, its `p99` and how many requests `failed`. */
export function load(server, workload, seconds) {
  if (workload.handshakes) return handshakes(server, workload, seconds);
  return (workload.tls === 'h2' ? h2load : wrk)(server, workload, seconds);
}

/** A handshake costs the client as much as the server, so the rate is for each second of the server's processor. */
async function handshakes({ port, child }, { paths: [path], headers }, seconds) {
  const client = fileURLToPath(new URL('handshakes.js', import.meta.url));
  const before = processorSeconds(child.pid);
  const figures = JSON.parse(
    await onClientCore(runtime.node, client, JSON.stringify({ port, path, headers, seconds })),
  );
  return { ...figures, rate: figures.requests / (processorSeconds(child.pid) - before) };
}

async function wrk(server, workload, seconds) {
  const paths = server.paths ?? workload.paths;
  const flags = ['-t1', '-c64', `-d${seconds}s`, '--timeout', '30s', '--latency', ...headerFlags(workload)];
  if (paths.length > 1) {
    write({
      'random.lua': `local requests = { "${paths.join('", "')}" }
        function init()
          math.randomseed(${Date.now()})
          for i, path in ipairs(requests) do requests[i] = wrk.format(nil, path) end
        end
        function request() return requests[math.random(#requests)] end`,
    });
    flags.push('-s', 'random.lua');
  }
  return readWrk(await onClientCore('wrk', ...flags, urlOf(server, workload)));
}

async function h2load(server, workload, seconds) {
  const log = `${root}/h2load.log`;
  fs.rmSync(log, { force: true });
  // With a duration in place of a count, h2load 1.52 sometimes never stops.
  const count = Math.ceil((server.lastRate ?? 2000) * seconds);
  const flags = ['-c16', '-m8', `-n${count}`, `--log-file=${log}`, ...headerFlags(workload)];
  const figures = readH2load(await onClientCore('h2load', ...flags, urlOf(server, workload)));
  server.lastRate = figures.rate;
  const microseconds = Float64Array.from(fs.readFileSync(log, 'utf8').match(/\d+$/gm)).sort();
  return { ...figures, p99: microseconds[Math.floor(microseconds.length * 0.99)] / 1000 };
}
