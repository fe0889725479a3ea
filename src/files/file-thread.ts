/**
 * The thread that looks at batches of paths, and reads the small files among them that are new or changed. A batch is
 * NUL-separated triples of path, base and the status that is expected, if any, or `LISTED`. Results keep their order. The
 * files are read into shared memory, one after the other, and the batch ends early when that is full.
 */
import { lstatSync, type Stats } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import type { Place } from '../base/paths/place.js';
import { rememberingTags } from './content-tag.js';
import { type EntryStatus, entryStatus, LISTED } from './entry-status.js';
import { type FileFacts, readUnlinked } from './read-unlinked.js';
import { isVersion, type PathStatus, pathStatter, SMALL_FILE_BYTES } from './stat-path.js';

export interface SharedMemory {
  /** How many jobs the thread has done. */
  readonly jobsDone: Int32Array;
  readonly contents: Uint8Array;
}

/** `null` stands for the status that was expected. */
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

  function read(place: Place): FileFacts | undefined {
    const facts = readUnlinked(place, Buffer.from(contents.buffer, used), tagOf);
    if (facts) used += Number.parseInt(facts[0], 10);
    return facts;
  }

  function examine(path: string, base: string, expected: string): JobResult {
    if (expected === LISTED) return entryStatus(lstat(path));
    const place = { path, base };
    // A new path is most often a small file, and reading it tells what `lstat` would.
    const facts = expected === '' && statPath(place, 'folders') === 'directory' && read(place);
    if (facts) return facts;
    const status = statPath(place) as PathStatus;
    if (status === expected) return null;
    return (isVersion(status) && read(place)) || status;
  }

  for (let at = 0; at < fields.length && used + SMALL_FILE_BYTES <= contents.length; at += 3) {
    results.push(examine(fields[at] ?? '', fields[at + 1] ?? '', fields[at + 2] ?? ''));
    Atomics.add(jobsDone, 0, 1);
  }
  parentPort?.postMessage(results);
});
