/**
 * Batches the looks at the disk that fill and revalidate the file cache, and those of listings.
 *
 * All paths asked for in one turn of the event loop form a batch. Handing each call to libuv's thread pool costs
 * several times the call itself, so a busy server sends whole batches to a thread of its own, which doubles the request
 * rate over many small files. The pool is the fallback: it is used until the thread has started, if the thread fails,
 * and when a batch times out. Both give the same statuses, and the first to arrive counts. Only the thread also reads
 * a file that is not cached, which then takes one job and not a dozen trips through the pool.
 */
import { lstat } from 'node:fs/promises';
import { Worker } from 'node:worker_threads';
import { codeOf } from '../base/diagnostics/problem.js';
import type { Place } from '../base/paths/place.js';
import { onDisk } from './disk-queues.js';
import { type EntryStatus, entryStatus, LISTED } from './entry-status.js';
import type { BatchResult } from './file-thread.js';
import type { FileContent } from './read-unlinked.js';
import { type FileVersion, type Lstat, type PathStatus, pathStatter } from './stat-path.js';

/** The first batch of this size starts the thread, so a quiet server never has one. */
const MIN_BATCH = 8;
/**
 * One slow disk must not hold up other paths. If the thread does less than a job a millisecond while a batch waits, the
 * batch is repeated in the pool, and new batches go there too until `BACK_OFF_MS` after the thread has caught up.
 */
const BATCH_TIMEOUT_MS = 50;
const BACK_OFF_MS = 1000;

type Seen = PathStatus | FileContent | EntryStatus;

interface Job {
  readonly place: Place;
  readonly cached: FileVersion | typeof LISTED | undefined;
  /** The place whose disk this one is on, if its own path does not show that. */
  readonly disk: Place | undefined;
  readonly resolve: (seen: Seen) => void;
}

interface Batch {
  readonly jobs: readonly Job[];
  timer?: NodeJS.Timeout;
}

let queued: Job[] = [];
let thread: Worker | undefined;
let state: 'off' | 'ready' | 'unavailable' = 'off';
/** The batches that the thread has not answered yet, oldest first. */
const inFlight: Batch[] = [];
/** How many jobs the thread has done. */
const jobsDone = new Int32Array(new SharedArrayBuffer(4));
let usePoolUntil = 0;

/** What is at a place. It may come with its content, unless it is the `cached` version. */
export function examine(place: Place, cached: FileVersion | undefined): Promise<PathStatus | FileContent> {
  return enqueue(place, cached) as Promise<PathStatus | FileContent>;
}

/** What one `lstat` says of `path`, which leads to an entry of `folder` through an open descriptor. */
export function examineEntry(path: string, folder: Place): Promise<EntryStatus> {
  return enqueue({ path, base: '' }, LISTED, folder) as Promise<EntryStatus>;
}

function enqueue(place: Place, cached: Job['cached'], disk?: Place): Promise<Seen> {
  return new Promise((resolve) => {
    queued.push({ place, cached, disk, resolve });
    if (queued.length === 1) setImmediate(dispatch);
  });
}

function dispatch(): void {
  const jobs = queued;
  queued = [];
  if (jobs.length >= MIN_BATCH && state === 'off') startThread();
  if (state !== 'ready' || performance.now() < usePoolUntil) {
    statInPool(jobs);
    return;
  }
  const batch = { jobs };
  inFlight.push(batch);
  watch(batch);
  thread?.postMessage(jobs.map(({ place, cached = '' }) => `${place.path}\0${place.base}\0${cached}`).join('\0'));
}

function watch(batch: Batch): void {
  const doneBefore = Atomics.load(jobsDone, 0);
  const check = (): void => {
    if (!inFlight.includes(batch)) return;
    const doneSince = (Atomics.load(jobsDone, 0) - doneBefore) | 0;
    if (doneSince >= BATCH_TIMEOUT_MS) watch(batch);
    else {
      usePoolUntil = Number.POSITIVE_INFINITY;
      statInPool(batch.jobs);
    }
  };
  // The timer also fires if the main thread was blocked. `setImmediate` lets a waiting result be read first.
  batch.timer = setTimeout(() => setImmediate(check), BATCH_TIMEOUT_MS);
}

function startThread(): void {
  state = 'unavailable';
  try {
    thread = new Worker(new URL('./file-thread.js', import.meta.url), { execArgv: [], workerData: jobsDone });
  } catch {
    return;
  }
  thread.on('message', ([statuses, contents]: BatchResult) => {
    state = 'ready';
    const batch = inFlight.shift();
    if (usePoolUntil === Number.POSITIVE_INFINITY && inFlight.length === 0)
      usePoolUntil = performance.now() + BACK_OFF_MS;
    clearTimeout(batch?.timer);
    for (const [index, content] of contents) batch?.jobs[index]?.resolve(content);
    for (const [index, status] of statuses.split(' ').entries()) batch?.jobs[index]?.resolve(status as PathStatus);
  });
  // Batches in flight time out, and are then repeated in the pool.
  thread.on('error', () => {
    state = 'unavailable';
  });
  thread.unref();
  // A probe: the reply marks the thread as ready.
  thread.postMessage('/\0/\0');
}

const lstatInPool: Lstat = (path, place) =>
  onDisk(place, () => lstat(path)).catch((error: unknown) => (codeOf(error) === 'ENOENT' ? 'missing' : 'unknown'));

function statInPool(jobs: readonly Job[]): void {
  const stat = pathStatter(lstatInPool);
  for (const { place, disk, resolve } of jobs) {
    if (disk) void statEntryInPool(place.path, disk).then(resolve);
    else void Promise.resolve(stat(place)).then(resolve);
  }
}

/** Never refused for a full queue, since the listing would then lack the entry. */
function statEntryInPool(path: string, disk: Place): Promise<EntryStatus> {
  return onDisk(disk, () => lstat(path), 'continue').then(entryStatus, () => 'other');
}
