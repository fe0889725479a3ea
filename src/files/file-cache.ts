/**
 * The cache of file lookups, like nginx's `open_file_cache`, which also holds the content of small files.
 *
 * There is one entry for each path, base and link policy, in a cache bounded by bytes. An entry is trusted for
 * `FRESH_MS`, and requests in that time share one lookup (single-flight). After that, the next request revalidates it
 * with a batched `lstat`. If the file's version is unchanged, the cached copy is used again; otherwise the file is
 * opened under the link policy and read. Large files are not cached: each request opens its own descriptor.
 *
 * While the cache is full of entries that are in use, a path gets one only when it keeps being asked for.
 */

import { LRUCache } from 'lru-cache';
import { HttpError } from '../api/http-error.js';
import type { LocalFile } from '../api/reply.js';
import type { Request } from '../api/request.js';
import type { SymlinkPolicy } from '../api/settings.js';
import { codeOf, reasonOf } from '../base/diagnostics/problem.js';
import type { Place } from '../base/paths/place.js';
import { type Awaitable, andThen } from '../base/timing/awaitable.js';
import { onDisk } from './disk-queues.js';
import { Doorkeeper } from './doorkeeper.js';
import { examine, type FileContent } from './file-batches.js';
import { inMemory, openFile } from './open-file.js';
import {
  classify,
  type FileVersion,
  type FolderVersion,
  isFolderVersion,
  isSettled,
  type PathStatus,
  SMALL_FILE_BYTES,
  versionOf,
} from './stat-path.js';
import { openPath, SymlinkRefusedError } from './symlink-policy.js';

/**
 * What is at a place. `realPath` is its path with every link resolved. A folder may have a `version`, which stays the
 * same only while it has the same entries.
 */
export type Lookup =
  | { readonly kind: 'file'; readonly file: LocalFile; readonly realPath: string }
  | { readonly kind: 'directory'; readonly version?: string }
  | { readonly kind: 'missing' }
  | { readonly kind: 'special' }
  | { readonly kind: 'refused'; readonly why: string };

/** A large file is opened by each request for itself. */
type CachedLookup = Lookup | { readonly kind: 'large' };

/** A small file in memory, or a folder. It is valid while the one on disk has the same version. */
interface Copy {
  readonly lookup: Extract<Lookup, { kind: 'file' | 'directory' }>;
  readonly version: FileVersion | FolderVersion;
  /** False if the file was read just after a change. Timestamps are coarse, so it could change again unnoticed. */
  readonly settled: boolean;
}

interface Entry {
  readonly base: string;
  readonly policy: SymlinkPolicy;
  value: Awaitable<CachedLookup>;
  freshUntil: number;
  copy: Copy | undefined;
  /** The `locals` of the request that has looked ahead, and may use the value once even if it is no longer fresh. */
  heldFor: object | undefined;
  /** The same path under another base or policy. */
  readonly next: Entry | undefined;
}

/** A change on disk shows in every request that arrives this long after it. */
export const FRESH_MS = 10;
const CACHE_BYTES = 64 * 1024 * 1024;
const ENTRY_BYTES = 1024;
const COLD_MS = 60_000;
const MAX_PATH_LENGTH = 4095;
const MAX_DEPTH = 128;

const MISSING: Lookup = { kind: 'missing' };
const LARGE: CachedLookup = { kind: 'large' };
/** The statuses for which there is nothing to open. */
const NON_FILES = new Map<PathStatus, Lookup>([
  ['missing', MISSING],
  ['directory', { kind: 'directory' }],
  ['special', { kind: 'special' }],
]);

const entries = new LRUCache<string, Entry>({
  maxSize: CACHE_BYTES,
  sizeCalculation(first, path) {
    let bytes = 2 * path.length;
    for (let entry: Entry | undefined = first; entry; entry = entry.next) {
      bytes += ENTRY_BYTES + (fileOf(entry.copy)?.file.size ?? 0);
    }
    return bytes;
  },
});
const doorkeeper = new Doorkeeper(FRESH_MS);
/** When the entry that was last found to be the oldest goes cold. No other entry can do so earlier. */
let inUseUntil = 0;

const fileOf = (copy: Copy | undefined): Extract<Lookup, { kind: 'file' }> | undefined =>
  copy?.lookup.kind === 'file' ? copy.lookup : undefined;

export function clearFileCache(): void {
  entries.clear();
}

function hasRoomFor(path: string): boolean {
  if (entries.calculatedSize < CACHE_BYTES - 2 * SMALL_FILE_BYTES) return true;
  const now = performance.now();
  if (now > inUseUntil) {
    const [oldest] = entries.rvalues();
    inUseUntil = (oldest?.freshUntil ?? 0) + COLD_MS;
  }
  return now > inUseUntil || doorkeeper.admits(path, now);
}

/**
 * Finds what is at a place under the request's link policy, without regard to `<hidefile>`, `<forbidfile>` or indexes:
 * for files that an extension reads for itself. The same version of a small file is always the same `LocalFile`.
 *
 * @example
 * const found = await lookUpFile(request, { path: '/etc/site/motd', base: '/etc/site' });
 */
export function lookUpFile(
  request: Request,
  place: Place,
  policy = request.settings.followSymlinks,
): Awaitable<Lookup> {
  const { path, base } = place;
  const first = entries.get(path);
  let entry = variantOf(first, base, policy);
  if (!entry) {
    const isTooDeep = path.length >= MAX_DEPTH && path.split('/').length > MAX_DEPTH;
    if (path.length > MAX_PATH_LENGTH || path.includes('\0') || base.includes('\0') || isTooDeep) return MISSING;
    entry = { base, policy, value: MISSING, freshUntil: 0, copy: undefined, heldFor: undefined, next: first };
    if (first || hasRoomFor(path)) entries.set(path, entry);
  }
  if (entry.heldFor && entry.heldFor === request.locals) entry.heldFor = undefined;
  else keepFresh(entry, place);
  return andThen(entry.value, (cached) => (cached.kind === 'large' ? openForRequest(request, place, policy) : cached));
}

/**
 * Starts to revalidate a cached place that the request is likely to look up. Lookups that start together share one trip to
 * the disk, and the `lstat` calls for their common folders.
 *
 * @example
 * lookUpAhead(request, page);
 * const rules = await lookUpFile(request, rulesFile);
 */
export function lookUpAhead(request: Request, place: Place): void {
  const entry = variantOf(entries.get(place.path), place.base, request.settings.followSymlinks);
  if (!entry) return;
  keepFresh(entry, place);
  // Nobody may ever wait for it.
  if (entry.value instanceof Promise) entry.value.catch(() => {});
  entry.heldFor = request.locals;
}

function variantOf(first: Entry | undefined, base: string, policy: SymlinkPolicy): Entry | undefined {
  let entry = first;
  while (entry && (entry.base !== base || entry.policy !== policy)) entry = entry.next;
  return entry;
}

function keepFresh(entry: Entry, place: Place): void {
  const now = performance.now();
  if (now < entry.freshUntil) return;
  entry.value = refresh(entry, place);
  entry.freshUntil = now + FRESH_MS;
}

function refresh(entry: Entry, place: Place): Promise<CachedLookup> {
  const store = ({ value, copy }: Revalidated): CachedLookup => {
    if (entry.value === pending) entry.value = value;
    // The copy is kept even if a newer refresh has started, since its version is checked before it is used again.
    if (copy !== entry.copy) {
      entry.copy = copy;
      const first = entries.get(place.path);
      // The cache weighs an entry only when it is added.
      if (first && entries.delete(place.path)) entries.set(place.path, first);
    }
    return value;
  };
  const pending: Promise<CachedLookup> = examine(place, expectedStatus(entry)).then((seen) =>
    typeof seen === 'string' ? andThen(revalidate(entry, place, seen), store) : store(adopt(seen, place, entry.copy)),
  );
  return pending;
}

/** None for an entry that has never been fresh, so `keepFresh` must set `freshUntil` after it has called `refresh`. */
function expectedStatus({ copy, freshUntil }: Entry): PathStatus | undefined {
  if (copy?.settled) return copy.version;
  return freshUntil === 0 ? undefined : 'missing';
}

interface Revalidated {
  readonly value: CachedLookup;
  readonly copy?: Copy | undefined;
}

function revalidate({ copy, policy }: Entry, place: Place, status: PathStatus): Awaitable<Revalidated> {
  if (copy && isCurrent(copy, status)) return { value: copy.lookup, copy };
  if (isFolderVersion(status)) {
    const lookup = { kind: 'directory', version: status } as const;
    return { value: lookup, copy: { lookup, version: status, settled: true } };
  }
  const value = status === 'large' ? LARGE : NON_FILES.get(status);
  return value ? { value } : read(place, policy, copy);
}

function adopt({ facts, bytes }: FileContent, { path }: Place, old: Copy | undefined): Revalidated {
  const [version, realPath, mtimeMs, etag, settled] = facts;
  const lookup = lookupOf(inMemory(path, mtimeMs, bytes, etag), realPath ?? path, old);
  return { value: lookup, copy: { lookup, version, settled } };
}

/** The old lookup if nothing about the file has changed, so that what others have derived from it stays valid. */
function lookupOf(file: LocalFile, realPath: string, old: Copy | undefined): Copy['lookup'] {
  const known = fileOf(old);
  const same =
    known?.realPath === realPath && known.file.etag === file.etag && known.file.lastModified === file.lastModified;
  return same ? known : { kind: 'file', file, realPath };
}

async function read(place: Place, policy: SymlinkPolicy, old: Copy | undefined): Promise<Revalidated> {
  try {
    const opened = await onDisk(place, () => open(place, policy, old));
    if ('kind' in opened) return { value: opened };
    if (!opened.close) return { value: opened.lookup, copy: opened };
    await opened.close();
    return { value: LARGE };
  } catch (error) {
    return { value: lookupFromError(error) };
  }
}

async function openForRequest(request: Request, place: Place, policy: SymlinkPolicy): Promise<Lookup> {
  try {
    const opened = await onDisk(place, () => open(place, policy), 'start');
    if ('kind' in opened) return opened;
    if (opened.close) request.defer(opened.close);
    return opened.lookup;
  } catch (error) {
    return lookupFromError(error);
  }
}

async function open(
  place: Place,
  policy: SymlinkPolicy,
  old?: Copy,
): Promise<Lookup | (Copy & { close?: (() => Promise<void>) | undefined })> {
  const target = await openPath(place, policy);
  try {
    const status = classify(target.stats, place);
    const nonFile = NON_FILES.get(status);
    if (nonFile) return nonFile;
    const realPath = (await target.realPath()).replace(/ \(deleted\)$/, '');
    if (old && fileOf(old)?.realPath === realPath && isCurrent(old, status)) return old;
    const startedAt = Date.now();
    const { file, stats, close } = await openFile(place, target);
    const lookup = lookupOf(file, realPath, old);
    return { lookup, version: versionOf(stats), settled: isSettled(stats.ctimeMs, startedAt), close };
  } finally {
    target.release();
  }
}

function isCurrent({ version, settled }: Copy, status: PathStatus): boolean {
  return settled && version === status;
}

export function lookupFromError(error: unknown): Extract<Lookup, { kind: 'missing' | 'refused' }> {
  if (error instanceof SymlinkRefusedError) return { kind: 'refused', why: error.message };
  const code = codeOf(error);
  if (code === 'ENOENT' || code === 'ENOTDIR' || code === 'ENAMETOOLONG') return { kind: 'missing' };
  if (code === 'EACCES' || code === 'EPERM' || code === 'ELOOP') return { kind: 'refused', why: reasonOf(error) };
  if (code === 'EMFILE' || code === 'ENFILE') throw new HttpError(503, undefined, { cause: error });
  throw error;
}
