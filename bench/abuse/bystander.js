// An ordinary client, in a process of its own, whose experience is the measure of every abuse.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { processTree, readWrk, start, write } from '../harness.js';

/** Longer than this is a stall on any machine. */
const STALL_MS = 1000;

export const ORDINARY = '<static dir="www"/>';
write({ 'www/ordinary.txt': 'x'.repeat(1024) });

export const workerOf = (server) => processTree(server.child.pid)[1];

/** Runs `wrk` for as long as `body` takes. */
export async function loading(url, flags, body) {
  const load = start(['wrk', '-t1', '-d300s', '--timeout', '60s', '--latency', ...flags, url]);
  try {
    await body();
  } finally {
    load.child.kill('SIGINT');
    await load.closed;
  }
  return readWrk(load.output);
}

export const flood = (url, flags = []) => loading(url, ['-c64', ...flags], () => sleep(4000));

/** Fails unless the same worker answers every ordinary request during `abuse`, none after a stall. */
export async function whileServing(server, abuse, path = '/ordinary.txt') {
  const { pid } = workerOf(server);
  const url = server.url + path;
  const calm = await loading(url, ['-c1'], () => sleep(1000));
  let remark;
  const { failed, rate, p99, longest } = await loading(url, ['-c1'], async () => {
    remark = await abuse().catch((error) => assert.fail(`${error.stack}\n${server.output}`));
    // wrk counts a request only once it is answered, so a stall that is still going on must be waited for.
    await fetch(url, { method: 'HEAD', signal: AbortSignal.timeout(10 * STALL_MS) });
    await sleep(100);
  });
  const worker = workerOf(server);
  const figures = [
    ...(remark ? [remark] : []),
    `bystander at ${(rate / calm.rate).toFixed(3)} of its calm rate, p99 ${p99.toFixed(1)} ms, longest ${Math.round(longest)} ms`,
    `worker's peak ${Math.round(worker.peakMb)} MB`,
  ].join('; ');
  assert.equal(worker.pid, pid, `the worker was replaced\n${server.output}`);
  assert.ok(failed === 0 && rate > 0 && longest < STALL_MS, `${failed} failed; ${figures}`);
  return figures;
}
