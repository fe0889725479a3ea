/**
 * Batches the `lstat` calls that revalidate the file cache.
 *
 * All paths asked for in one turn of the event loop form a batch. Handing each call to libuv's thread pool costs
 * several times the call itself, so a busy server sends whole batches to a thread of its own, which doubles the request
 * rate over many small files. The pool is the fallback: it is used until the thread has started, if the thread fails,
 * and when a batch times out. Both give the same results, and the first to arrive counts.
 */
import { lstat } from 'node:fs';
import { Worker } from 'node:worker_threads';
import type { Place } from '../paths/place.js';
import { type Lstat, type PathStatus, pathStatter } from './stat-path.js';

/** The first batch of this size starts the thread, so a quiet server never has one. */
const MIN_BATCH = 8;
/**
 * One slow disk must not hold up other paths. A late batch is repeated in the pool, and new batches go there too until
 * `BACK_OFF_MS` after the thread has caught up.
 */
const BATCH_TIMEOUT_MS = 50;
const BACK_OFF_MS = 1000;

interface Job {
  readonly place: Place;
  readonly resolve: (status: PathStatus) => void;
}

let queued: Job[] = [];
let thread: Worker | undefined;
let state: 'off' | 'ready' | 'unavailable' = 'off';
/** The batches that the thread has not answered yet, oldest first. */
const inFlight: { jobs: Job[]; timer: NodeJS.Timeout }[] = [];
let usePoolUntil = 0;

export function statPath(place: Place): Promise<PathStatus> {
  return new Promise((resolve) => {
    queued.push({ place, resolve });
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
  // The timer also fires if the main thread was blocked. `setImmediate` lets a waiting result be read first.
  inFlight.push({ jobs, timer: setTimeout(() => setImmediate(onBatchTimeout, jobs), BATCH_TIMEOUT_MS) });
  thread?.postMessage(jobs.map(({ place }) => `${place.path}\0${place.base}`).join('\0'));
}

function onBatchTimeout(jobs: Job[]): void {
  if (!inFlight.some((batch) => batch.jobs === jobs)) return;
  usePoolUntil = Number.POSITIVE_INFINITY;
  statInPool(jobs);
}

function startThread(): void {
  state = 'unavailable';
  try {
    thread = new Worker(new URL('./stat-thread.js', import.meta.url), { execArgv: [] });
  } catch {
    return;
  }
  thread.on('message', (statuses: string) => {
    state = 'ready';
    const batch = inFlight.shift();
    if (usePoolUntil === Number.POSITIVE_INFINITY && inFlight.length === 0)
      usePoolUntil = performance.now() + BACK_OFF_MS;
    clearTimeout(batch?.timer);
    for (const [index, status] of statuses.split(' ').entries()) batch?.jobs[index]?.resolve(status as PathStatus);
  });
  // Batches in flight time out, and are then repeated in the pool.
  thread.on('error', () => {
    state = 'unavailable';
  });
  thread.unref();
  // A probe: the reply marks the thread as ready.
  thread.postMessage('/\0/');
}

const lstatInPool: Lstat = (path) =>
  new Promise((resolve) => {
    lstat(path, (error, stats) => {
      if (error) resolve(error.code === 'ENOENT' ? 'missing' : 'unknown');
      else resolve(stats);
    });
  });

function statInPool(jobs: readonly Job[]): void {
  const stat = pathStatter(lstatInPool);
  for (const { place, resolve } of jobs) void Promise.resolve(stat(place)).then(resolve);
}
