import type { Dir } from 'node:fs';
import { opendir } from 'node:fs/promises';
import { HttpError } from '../api/http-error.js';
import type { Request } from '../api/request.js';
import type { Place } from '../base/paths/place.js';
import { Semaphore } from '../base/timing/semaphore.js';
import { accessOf } from '../policy/access.js';
import { onDisk } from './disk-queues.js';
import { type EntryStatus, entryStatus } from './entry-status.js';
import { examineEntry } from './file-batches.js';
import { lookupFromError } from './file-cache.js';
import { exclusion, ruledOut, targetExclusion } from './resolve.js';
import { openPath } from './symlink-policy.js';

export interface DirectoryEntry {
  readonly name: string;
  readonly type: 'file' | 'directory';
  readonly size: number;
  /** Milliseconds since 1970. */
  readonly modified: number;
}

/** How many entries are examined at once. The file thread serves every other request too. */
const BATCH = 128;
const LONG_LISTING = 1000;
const MAX_ENTRIES = 500_000;

/** The entries of a folder that could be served under the request's settings, in no order. */
export async function readDirectory(request: Request, place: Place): Promise<DirectoryEntry[]> {
  const { settings, signal } = request;
  const ownPathRules = (await accessOf(request)?.exclusionsFor(request, { path: place.path })) ?? [];
  const folder = await onDisk(place, () => openPath(place, settings.followSymlinks)).catch(throwHttpError);
  try {
    const realFolder = await folder.realPath();

    const visible = (name: string, status: EntryStatus, realPath: string): DirectoryEntry | undefined => {
      const [type, size, modified] = status.split(':');
      if (type !== 'file' && type !== 'directory') return undefined;
      const path = place.path + name + (type === 'directory' ? '/' : '');
      if (ownPathRules.some((rules) => ruledOut(rules, path)) || exclusion(settings, path, place)) return undefined;
      if (realPath !== path && targetExclusion(settings, { ...place, path }, realPath)) return undefined;
      return { name, type, size: Number(size), modified: Number(modified) };
    };

    const followLink = async (name: string): Promise<DirectoryEntry | undefined> => {
      const link = { path: `${folder.path}/${name}`, base: folder.path };
      const target = await openPath(link, settings.followSymlinks).catch(() => undefined);
      return target && visible(name, entryStatus(target.stats), await target.realPath().finally(target.release));
    };

    const readEntry = (name: string): Promise<DirectoryEntry | undefined> =>
      examineEntry(`${folder.path}/${name}`, place).then((status) =>
        status === 'link'
          ? onDisk(place, () => followLink(name), 'continue')
          : visible(name, status, `${realFolder}/${name}`),
      );

    const entries: DirectoryEntry[] = [];
    const names = await readNames(request, place, folder.path);
    for (let from = 0; from < names.length; from += BATCH) {
      signal.throwIfAborted();
      // Wait for every call before the folder is released, or one could use a descriptor number that has been reused.
      for (const result of await Promise.allSettled(names.slice(from, from + BATCH).map(readEntry))) {
        if (result.status === 'rejected') throw result.reason;
        if (result.value) entries.push(result.value);
      }
    }
    return entries;
  } finally {
    folder.release();
  }
}

async function readNames(request: Request, place: Place, folder: string): Promise<string[]> {
  const names: string[] = [];
  const dir = await onDisk(place, () => opendir(folder, { bufferSize: 256 })).catch(throwHttpError);
  try {
    while ((await onDisk(place, () => readMoreNames(dir, names))) && names.length <= MAX_ENTRIES) {
      await acquireListingPermit(request);
      request.signal.throwIfAborted();
    }
  } finally {
    await onDisk(place, () => dir.close(), 'continue');
  }
  if (names.length > MAX_ENTRIES) throw new HttpError(500, `the folder has more than ${MAX_ENTRIES} entries to list`);
  return names;
}

/** Adds up to `LONG_LISTING` names, and tells whether there were that many. */
async function readMoreNames(dir: Dir, names: string[]): Promise<boolean> {
  for (let count = 0; count < LONG_LISTING; count++) {
    const entry = await dir.read();
    if (!entry) return false;
    names.push(entry.name);
  }
  return true;
}

function throwHttpError(error: unknown): never {
  if (error instanceof HttpError) throw error;
  throw new HttpError(lookupFromError(error).kind === 'missing' ? 404 : 403);
}

/** A long listing stays in memory until it has been sent, so only two may exist at once. */
const longListings = new Semaphore(2, {
  maxWaiting: 64,
  refusal: () => new HttpError(503, 'too many long listings at once', { headers: { 'retry-after': '5' } }),
});

/** Keyed by the request's signal, which all copies of a request share. */
const permits = new WeakMap<AbortSignal, Promise<void>>();

/** A request needs one permit however often it lists. It holds the permit, or waits for it, until it ends. */
async function acquireListingPermit(request: Request): Promise<void> {
  const earlier = permits.get(request.signal);
  if (earlier) return earlier;
  const ended = new AbortController();
  const acquired = longListings.acquire({ signal: ended.signal });
  const permit = acquired.catch((error: unknown) => {
    permits.delete(request.signal);
    if (!ended.signal.aborted) throw error;
  });
  permits.set(request.signal, permit);
  request.defer(() => {
    ended.abort();
    acquired.then(
      () => longListings.release(),
      () => {},
    );
  });
  return permit;
}
