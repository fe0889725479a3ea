/**
 * Batches the looks at the disk that fill and revalidate the file cache, and those of listings.
 *
 * All paths asked for in one turn of the event loop, or while the thread is at work, form a batch. Handing each call to
 * libuv's thread pool costs several times the call itself, so a busy server sends whole batches to a thread of its own,
 * which doubles the request rate over many small files. The pool is the fallback: it is used until the thread has started,
 * if the thread fails, and when a batch times out. Both give the same statuses, and the first to arrive counts. Only the
 * thread also reads a file that is not cached, which then takes one job and not a dozen trips through the pool.
 */
import { lstat } from 'node:fs/promises';
import { Worker } from 'node:worker_threads';
import { codeOf } from '../base/diagnostics/problem.js';
import type { Place } from '../base/paths/place.js';
import { onDisk } from './disk-queues.js';
import { type EntryStatus, entryStatus, LISTED } from './entry-status.js';
import type { JobResult, SharedMemory } from './file-thread.js';
import type { FileFacts } from './read-unlinked.js';
import { type Lstat, type PathStatus, pathStatter } from './stat-path.js';

/** The first batch of this size starts the thread, so a quiet server never has one. */
const MIN_BATCH = 8;
/**
 * One slow disk must not hold up other paths. If the thread does less than a job a millisecond while a batch waits, the
 * batch is repeated in the pool, and new batches go there too until `BACK_OFF_MS` after the thread has caught up.
 */
const BATCH_TIMEOUT_MS = 50;
const BACK_OFF_MS = 1000;
const CONTENT_BYTES = 2 * 1024 * 1024;

/** One version of a small file. */
export interface FileContent {
  readonly facts: FileFacts;
  readonly bytes: Buffer;
}

type Seen = PathStatus | FileContent | EntryStatus;

interface Job {
  readonly place: Place;
  readonly expected: PathStatus | typeof LISTED | undefined;
  /** The place whose disk this one is on, if its own path does not show that. */
  readonly disk: Place | undefined;
  readonly resolve: (seen: Seen) => void;
}

let queued: Job[] = [];
let thread: Worker | undefined;
let state: 'off' | 'ready' | 'unavailable' = 'off';
/** The batch that the thread is at. It takes one at a time, so the contents that it has read stay until they are copied. */
let inFlight: readonly Job[] | undefined;
let timer: NodeJS.Timeout | undefined;
let usePoolUntil = 0;
const shared = {
  jobsDone: new Int32Array(new SharedArrayBuffer(4)),
  contents: Buffer.from(new SharedArrayBuffer(CONTENT_BYTES)),
} satisfies SharedMemory;

/** What is at a place. It may come with its content, unless it has the `expected` status. A new path has none. */
export function examine(place: Place, expected: PathStatus | undefined): Promise<PathStatus | FileContent> {
  return enqueue(place, expected) as Promise<PathStatus | FileContent>;
}

/** What one `lstat` says of `path`, which leads to an entry of `folder` through an open descriptor. */
export function examineEntry(path: string, folder: Place): Promise<EntryStatus> {
  return enqueue({ path, base: '' }, LISTED, folder) as Promise<EntryStatus>;
}

function enqueue(place: Place, expected: Job['expected'], disk?: Place): Promise<Seen> {
  return new Promise((resolve) => {
    queued.push({ place, expected, disk, resolve });
    if (queued.length === 1) setImmediate(dispatch);
  });
}

function dispatch(): void {
  if (queued.length >= MIN_BATCH && state === 'off') startThread();
  const usesPool = state !== 'ready' || performance.now() < usePoolUntil;
  if (queued.length === 0 || (inFlight && !usesPool)) return;
  const jobs = queued;
  queued = [];
  if (usesPool) {
    statInPool(jobs);
    return;
  }
  inFlight = jobs;
  watch(jobs);
  thread?.postMessage(jobs.map(({ place, expected = '' }) => `${place.path}\0${place.base}\0${expected}`).join('\0'));
}

function watch(jobs: readonly Job[]): void {
  const doneBefore = Atomics.load(shared.jobsDone, 0);
  const check = (): void => {
    if (inFlight !== jobs) return;
    const doneSince = (Atomics.load(shared.jobsDone, 0) - doneBefore) | 0;
    if (doneSince >= BATCH_TIMEOUT_MS) watch(jobs);
    else {
      usePoolUntil = Number.POSITIVE_INFINITY;
      statInPool(jobs);
      dispatch();
    }
  };
  // The timer also fires if the main thread was blocked. `setImmediate` lets a waiting result be read first.
  timer = setTimeout(() => setImmediate(check), BATCH_TIMEOUT_MS);
}

function receive(results: readonly JobResult[]): void {
  const jobs = inFlight ?? [];
  state = 'ready';
  inFlight = undefined;
  clearTimeout(timer);
  if (usePoolUntil === Number.POSITIVE_INFINITY) usePoolUntil = performance.now() + BACK_OFF_MS;
  else if (results.length < jobs.length) queued = [...jobs.slice(results.length), ...queued];
  let used = 0;
  for (const [index, result] of results.entries()) {
    const job = jobs[index];
    if (!Array.isArray(result)) job?.resolve(result ?? (job.expected as PathStatus));
    else {
      // Unlike a slice of Node's pool, a buffer of its own keeps no other memory alive in the cache.
      const bytes = Buffer.allocUnsafeSlow(Number.parseInt(result[0], 10));
      used += shared.contents.copy(bytes, 0, used, used + bytes.length);
      job?.resolve({ facts: result, bytes });
    }
  }
  if (queued.length > 0) setImmediate(dispatch);
}

function startThread(): void {
  state = 'unavailable';
  try {
    thread = new Worker(new URL('./file-thread.js', import.meta.url), { execArgv: [], workerData: shared });
  } catch {
    return;
  }
  thread.on('message', receive);
  // A batch in flight times out, and is then repeated in the pool.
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
