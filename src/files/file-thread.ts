/**
 * The thread that looks at batches of paths, and reads the small files among them that are new or changed. A batch is
 * NUL-separated triples of path, base and the version that is cached, or `LISTED`. Results keep their order.
 */
import { lstatSync, type Stats } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { type EntryStatus, entryStatus, LISTED } from './entry-status.js';
import { type FileContent, readUnlinked } from './read-unlinked.js';
import { isVersion, type PathStatus, pathStatter } from './stat-path.js';

/** The statuses, separated by spaces, and the files that were read, by their index in the batch. */
export type BatchResult = [statuses: string, contents: [number, FileContent][]];

function lstat(path: string): Stats | 'missing' | 'unknown' {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) ?? 'missing';
  } catch {
    return 'unknown';
  }
}

parentPort?.on('message', (batch: string) => {
  const statPath = pathStatter(lstat);
  const fields = batch.split('\0');
  const statuses: (PathStatus | EntryStatus)[] = [];
  const contents: BatchResult[1] = [];
  for (let at = 0; at < fields.length; at += 3) {
    const place = { path: fields[at] ?? '', base: fields[at + 1] ?? '' };
    const cached = fields[at + 2];
    if (cached === LISTED) statuses.push(entryStatus(lstat(place.path)));
    else {
      const status = statPath(place) as PathStatus;
      const content = status !== cached && isVersion(status) && readUnlinked(place, status);
      if (content) contents.push([statuses.length, content]);
      statuses.push(status);
    }
    Atomics.add(workerData as Int32Array, 0, 1);
  }
  const buffers = contents.map(([, { bytes }]) => bytes);
  parentPort?.postMessage([statuses.join(' '), contents] satisfies BatchResult, buffers);
});
