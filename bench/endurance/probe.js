// Preloaded into the supervisor and each worker. Appends what the process holds after a garbage collection to a file.
import fs from 'node:fs';
import { isMainThread } from 'node:worker_threads';

const { file, everyMs, planted } = JSON.parse(process.env.ENDURANCE_PROBE);
const leaked = [];

function sample() {
  if (planted.includes('memory')) leaked.push(Buffer.alloc(400_000, 1));
  if (planted.includes('descriptors')) leaked.push(fs.openSync(file, 'a'), fs.openSync(file, 'a'));
  globalThis.gc();
  const { heapUsed, external, rss } = process.memoryUsage();
  const descriptors = fs.readdirSync('/proc/self/fd').length;
  const held = { heap: (heapUsed + external) / 1e6, resident: rss / 1e6, descriptors };
  fs.appendFileSync(file, `${JSON.stringify({ pid: process.pid, at: Date.now(), ...held })}\n`);
}

if (isMainThread) setInterval(sample, everyMs).unref();
