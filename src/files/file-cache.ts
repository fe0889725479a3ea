import type { Stats } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { type Awaitable, andThen } from '../chain/awaitable.js';
import { HttpError } from '../chain/http-error.js';
import type { LocalFile } from '../chain/reply.js';
import type { Request } from '../chain/request.js';
import type { SymlinkPolicy } from '../chain/settings.js';
import { codeOf, reasonOf } from '../diagnostics/problem.js';
import { openFile, SMALL_FILE_BYTES } from './open-file.js';
import type { Place } from './place.js';
import { FRESH_MS, survey } from './survey.js';
import { RefusedLink, reach } from './symlink-policy.js';

/** What is at a place. `realPath` is its path with every link resolved. */
export type Lookup =
  | { readonly kind: 'file'; readonly file: LocalFile; readonly realPath: string }
  | { readonly kind: 'directory' }
  | { readonly kind: 'missing' }
  | { readonly kind: 'special' }
  | { readonly kind: 'refused'; readonly why: string };

/** A large file is opened by each request for itself. */
type Shared = Lookup | { readonly kind: 'large' };

/** A small file, and what its status must still be for the copy to count. */
interface Copy {
  readonly lookup: Extract<Lookup, { kind: 'file' }>;
  readonly stats: Stats;
  /** Time stamps are coarse: a file read just after a change can change again without a new one. */
  readonly settled: boolean;
}

interface Entry {
  readonly base: string;
  readonly policy: SymlinkPolicy;
  value: Awaitable<Shared>;
  freshUntil: number;
  copy: Copy | undefined;
  /** The same path under another base or policy. */
  readonly other: Entry | undefined;
}

const CACHE_BYTES = 64 * 1024 * 1024;
const ENTRY_BYTES = 1024;
const SETTLE_MS = 2000;
const MAX_PATH_LENGTH = 4095;
const MAX_DEPTH = 128;

const MISSING: Lookup = { kind: 'missing' };
const DIRECTORY: Lookup = { kind: 'directory' };
const SPECIAL: Lookup = { kind: 'special' };
const LARGE: Shared = { kind: 'large' };

const entries = new LRUCache<string, Entry>({
  maxSize: CACHE_BYTES,
  sizeCalculation(first, path) {
    let bytes = 2 * path.length;
    for (let entry: Entry | undefined = first; entry; entry = entry.other) {
      bytes += ENTRY_BYTES + (entry.copy?.lookup.file.size ?? 0);
    }
    return bytes;
  },
});

export function clearFileCache(): void {
  entries.clear();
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
  let entry = first;
  while (entry && (entry.base !== base || entry.policy !== policy)) entry = entry.other;
  if (!entry) {
    if (path.length > MAX_PATH_LENGTH || path.includes('\0') || path.split('/').length > MAX_DEPTH) return MISSING;
    entry = { base, policy, value: MISSING, freshUntil: 0, copy: undefined, other: first };
    entries.set(path, entry);
  }
  const now = performance.now();
  if (now >= entry.freshUntil) refresh(entry, place, now);
  return andThen(entry.value, (shared) => (shared.kind === 'large' ? openFor(request, place, policy) : shared));
}

function refresh(entry: Entry, place: Place, now: number): void {
  const pending = examine(entry, place, now).then(({ value, copy, at }) => {
    if (entry.value !== pending) return value;
    entry.value = value;
    entry.freshUntil = at + FRESH_MS;
    if (copy !== entry.copy) {
      entry.copy = copy;
      const first = entries.peek(place.path);
      // Setting it anew has the cache count its size again.
      if (first && entries.delete(place.path)) entries.set(place.path, first);
    }
    return value;
  });
  entry.value = pending;
  // The survey may rest on a look at a folder that is already half as old as it may get.
  entry.freshUntil = now + FRESH_MS / 2;
}

interface Examined {
  readonly value: Shared;
  readonly copy?: Copy | undefined;
  readonly at: number;
}

async function examine({ copy, policy }: Entry, place: Place, now: number): Promise<Examined> {
  const { found, at } = await survey(place, now);
  if (found instanceof Error) return { value: explainError(found), at };
  if (found !== 'link') {
    const value = classify(found, place);
    if (value) return { value, at };
    if (copy && isCurrent(copy, found)) return { value: copy.lookup, copy, at };
  }
  try {
    const opened = await open(place, policy, copy);
    if ('kind' in opened) return { value: opened, at };
    await opened.close?.();
    return opened.close ? { value: LARGE, at } : { value: opened.lookup, copy: opened, at };
  } catch (error) {
    return { value: explainError(error), at };
  }
}

async function openFor(request: Request, place: Place, policy: SymlinkPolicy): Promise<Lookup> {
  try {
    const opened = await open(place, policy);
    if ('kind' in opened) return opened;
    if (opened.close) request.defer(opened.close);
    return opened.lookup;
  } catch (error) {
    return explainError(error);
  }
}

async function open(
  place: Place,
  policy: SymlinkPolicy,
  old?: Copy,
): Promise<Lookup | (Copy & { close?: (() => Promise<void>) | undefined })> {
  const pinned = await reach(place, policy);
  try {
    const other = classify(pinned.stats, place);
    if (other && other.kind !== 'large') return other;
    const realPath = (await pinned.realPath()).replace(/ \(deleted\)$/, '');
    const known = old?.lookup.realPath === realPath ? old : undefined;
    if (known && isCurrent(known, pinned.stats)) return known;
    const startedAt = Date.now();
    const { file, stats, close } = await openFile(place.path, pinned);
    const same = known?.lookup.file.etag === file.etag && known.stats.mtimeMs === stats.mtimeMs;
    const lookup = same ? known.lookup : ({ kind: 'file', file, realPath } as const);
    return { lookup, stats, settled: Math.abs(startedAt - stats.ctimeMs) > SETTLE_MS, close };
  } finally {
    pinned.release();
  }
}

/** What something is, unless it is a small file. */
function classify(stats: Stats, { path }: Place): Shared | undefined {
  if (stats.isDirectory()) return DIRECTORY;
  if (path.endsWith('/')) return MISSING;
  if (!stats.isFile()) return SPECIAL;
  return stats.size > SMALL_FILE_BYTES ? LARGE : undefined;
}

function isCurrent({ stats, settled }: Copy, now: Stats): boolean {
  const sameFile = now.ino === stats.ino && now.dev === stats.dev;
  return (
    settled && sameFile && now.ctimeMs === stats.ctimeMs && now.mtimeMs === stats.mtimeMs && now.size === stats.size
  );
}

export function explainError(error: unknown): Extract<Lookup, { kind: 'missing' | 'refused' }> {
  if (error instanceof RefusedLink) return { kind: 'refused', why: error.message };
  const code = codeOf(error);
  if (code === 'ENOENT' || code === 'ENOTDIR' || code === 'ENAMETOOLONG') return { kind: 'missing' };
  if (code === 'EACCES' || code === 'EPERM' || code === 'ELOOP') return { kind: 'refused', why: reasonOf(error) };
  if (code === 'EMFILE' || code === 'ENFILE') throw new HttpError(503, undefined, { cause: error });
  throw error;
}
