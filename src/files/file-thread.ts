/**
 * The thread that looks at batches of paths, and reads the small files among them that are new or changed. A batch is
 * NUL-separated triples of path, base and the version that is cached. Results keep their order.
 */
import { lstatSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { type FileContent, readUnlinked } from './read-unlinked.js';
import { isVersion, type Lstat, type PathStatus, pathStatter } from './stat-path.js';

/** The statuses, separated by spaces, and the files that were read, by their index in the batch. */
export type BatchResult = [statuses: string, contents: [number, FileContent][]];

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
  const statuses: PathStatus[] = [];
  const contents: BatchResult[1] = [];
  for (let at = 0; at < fields.length; at += 3) {
    const place = { path: fields[at] ?? '', base: fields[at + 1] ?? '' };
    const status = statPath(place) as PathStatus;
    const content = status !== fields[at + 2] && isVersion(status) && readUnlinked(place, status);
    if (content) contents.push([statuses.length, content]);
    statuses.push(status);
    Atomics.add(workerData as Int32Array, 0, 1);
  }
  const buffers = contents.map(([, { bytes }]) => bytes);
  parentPort?.postMessage([statuses.join(' '), contents] satisfies BatchResult, buffers);
});
