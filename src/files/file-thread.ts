/**
 * The thread that looks at batches of paths, and reads the small files among them that are new or changed. A batch is
 * NUL-separated triples of path, base and the version that is cached, or `LISTED`. Results keep their order. The files are
 * read into shared memory, one after the other, and the batch ends early when that is full.
 */
import { lstatSync, type Stats } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { rememberingTags } from './content-tag.js';
import { type EntryStatus, entryStatus, LISTED } from './entry-status.js';
import { type FileFacts, readUnlinked } from './read-unlinked.js';
import { isVersion, type PathStatus, pathStatter, SMALL_FILE_BYTES } from './stat-path.js';

export interface SharedMemory {
  /** How many jobs the thread has done. */
  readonly jobsDone: Int32Array;
  readonly contents: Uint8Array;
}

/** `null` stands for the version that is cached. */
export type JobResult = PathStatus | EntryStatus | FileFacts | null;

const { jobsDone, contents } = workerData as SharedMemory;
const tagOf = rememberingTags();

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
  const results: JobResult[] = [];
  let used = 0;

  function examine(path: string, base: string, cached: string): JobResult {
    if (cached === LISTED) return entryStatus(lstat(path));
    const place = { path, base };
    const status = statPath(place) as PathStatus;
    if (status === cached) return null;
    if (!isVersion(status)) return status;
    const bytes = Buffer.from(contents.buffer, used, Number.parseInt(status, 10));
    const facts = readUnlinked(place, status, bytes, tagOf);
    if (facts) used += bytes.length;
    return facts ?? status;
  }

  for (let at = 0; at < fields.length && used + SMALL_FILE_BYTES <= contents.length; at += 3) {
    results.push(examine(fields[at] ?? '', fields[at + 1] ?? '', fields[at + 2] ?? ''));
    Atomics.add(jobsDone, 0, 1);
  }
  parentPort?.postMessage(results);
});
