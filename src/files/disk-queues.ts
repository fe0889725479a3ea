/**
 * Keeps a mount that hangs from taking all of libuv's threads.
 *
 * A call on such a mount holds its thread for as long as the hang lasts. So calls in the pool queue by mount, and one
 * queue gets at most half of the threads. A path that seems to be on the root file system may lead elsewhere by a link, so
 * there each site's folder has a queue of its own.
 */
import { readFileSync } from 'node:fs';
import { HttpError } from '../api/http-error.js';
import type { Place } from '../base/paths/place.js';
import { Semaphore } from '../base/timing/semaphore.js';

const THREADS_PER_QUEUE = Math.ceil((Number(process.env.UV_THREADPOOL_SIZE) || 4) / 2);
const MAX_WAITING = 20_000;
const MOUNTS_FRESH_MS = 5000;

interface Queue {
  readonly threads: Semaphore;
  /** All but lookups pass this first, so that a lookup never finds more than a few such tasks ahead of it. */
  readonly bulk: Semaphore;
  calls: number;
}

const queues = new Map<string, Queue>();
let mounts: ReadonlySet<string> = new Set();
let mountsFreshUntil = 0;

/**
 * A `lookup` may serve many requests. The others belong to one download or listing, and lookups overtake them. What would
 * `start` one is refused like a lookup if too many tasks wait; what must `continue` it, by reading or closing, never is.
 */
type Work = 'lookup' | 'start' | 'continue';

/** Runs a task that makes one call at a time in the pool, on the disk of `place`. A refusal is a 503. */
export async function onDisk<T>(place: Place, task: () => Promise<T>, work: Work = 'lookup'): Promise<T> {
  const key = mountOf(place.path) ?? place.base;
  const queue = queues.get(key) ?? {
    threads: new Semaphore(THREADS_PER_QUEUE),
    bulk: new Semaphore(THREADS_PER_QUEUE),
    calls: 0,
  };
  if (queue.calls >= MAX_WAITING && work !== 'continue')
    throw new HttpError(503, undefined, { cause: new Error(`the disk of ${key} does not answer`) });
  if (queue.calls++ === 0) queues.set(key, queue);
  try {
    return await (work === 'lookup' ? queue.threads.run(task) : queue.bulk.run(() => queue.threads.run(task)));
  } finally {
    if (--queue.calls === 0) queues.delete(key);
  }
}

/** The innermost mount point in a path, unless that is the root. */
function mountOf(path: string): string | undefined {
  if (performance.now() > mountsFreshUntil)
    [mounts, mountsFreshUntil] = [readMounts(), performance.now() + MOUNTS_FRESH_MS];
  for (let end = path.length; end > 0; end = path.lastIndexOf('/', end - 1)) {
    const folder = path.slice(0, end);
    if (mounts.has(folder)) return folder;
  }
  return undefined;
}

/** Linux lists the mounts without touching them. Elsewhere none are known. */
function readMounts(): Set<string> {
  try {
    const lines = readFileSync('/proc/self/mounts', 'utf8').split('\n');
    const decode = (_: string, octal: string): string => String.fromCharCode(Number.parseInt(octal, 8));
    return new Set(lines.map((line) => line.split(' ')[1]?.replace(/\\([0-7]{3})/g, decode) ?? ''));
  } catch {
    return new Set();
  }
}
