import type { Dir, Stats } from 'node:fs';
import { lstat, opendir } from 'node:fs/promises';
import type { Request } from '../api/request.js';
import type { Place } from '../paths/place.js';
import { HttpError } from '../response/http-error.js';
import { Semaphore } from '../timing/semaphore.js';
import { onDisk } from './disk-queues.js';
import { lookupFromError } from './file-cache.js';
import { exclusion, guardedRules, ruledOut, targetExclusion } from './resolve.js';
import { openPath } from './symlink-policy.js';

export interface DirectoryEntry {
  readonly name: string;
  readonly type: 'file' | 'directory';
  readonly size: number;
  /** Milliseconds since 1970. */
  readonly modified: number;
}

/** How many entries are examined at once. Node's file threads serve every other request too. */
const BATCH = 32;
const LONG_LISTING = 1000;
const MAX_ENTRIES = 500_000;

/** The entries of a folder that could be served under the request's settings, in no order. */
export async function readDirectory(request: Request, place: Place): Promise<DirectoryEntry[]> {
  const { settings, signal } = request;
  const usersRules = await guardedRules(request, place.path, place.path);
  const folder = await onDisk(place, () => openPath(place, settings.followSymlinks)).catch(throwHttpError);
  try {
    const realFolder = await folder.realPath();

    const statEntry = async (name: string): Promise<DirectoryEntry | undefined> => {
      const path = `${folder.path}/${name}`;
      let stats: Stats | undefined = await lstat(path).catch(() => undefined);
      let realPath = `${realFolder}/${name}`;
      if (stats?.isSymbolicLink()) {
        const target = await openPath({ path, base: folder.path }, settings.followSymlinks).catch(() => undefined);
        stats = target?.stats;
        realPath = (await target?.realPath().finally(target.release)) ?? realPath;
      }
      if (!stats || !(stats.isFile() || stats.isDirectory())) return undefined;
      const entryPath = place.path + name + (stats.isDirectory() ? '/' : '');
      if (usersRules.some((rules) => ruledOut(rules, entryPath))) return undefined;
      if (
        exclusion(settings, entryPath, place) ||
        (realPath !== entryPath && targetExclusion(settings, place, realPath))
      ) {
        return undefined;
      }
      const size = stats.isFile() ? stats.size : 0;
      return { name, type: stats.isFile() ? 'file' : 'directory', size, modified: stats.mtimeMs };
    };

    const statInTurn = (name: string): ReturnType<typeof statEntry> => onDisk(place, () => statEntry(name));

    const entries: DirectoryEntry[] = [];
    const names = await readNames(request, place, folder.path);
    for (let from = 0; from < names.length; from += BATCH) {
      signal.throwIfAborted();
      // Wait for every call before the folder is released, or one could use a descriptor number that has been reused.
      for (const result of await Promise.allSettled(names.slice(from, from + BATCH).map(statInTurn))) {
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
    while (await onDisk(place, () => readMoreNames(dir, names))) {
      await acquireListingPermit(request);
      request.signal.throwIfAborted();
      if (names.length > MAX_ENTRIES) break;
    }
  } finally {
    await onDisk(place, () => dir.close(), true);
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
