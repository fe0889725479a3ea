/**
 * The thread that stats batches of paths. A batch is NUL-separated pairs of path and base; results keep their order.
 */
import { lstatSync } from 'node:fs';
import { parentPort } from 'node:worker_threads';
import { type Lstat, pathStatter } from './stat-path.js';

const lstat: Lstat = (path) => {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) ?? 'missing';
  } catch {
    return 'unknown';
  }
};

parentPort?.on('message', (batch: string) => {
  const statPath = pathStatter(lstat);
  const fields = batch.split('\0');
  const statuses = [];
  for (let at = 0; at < fields.length; at += 2)
    statuses.push(statPath({ path: fields[at] ?? '', base: fields[at + 1] ?? '' }));
  parentPort?.postMessage(statuses.join(' '));
});
