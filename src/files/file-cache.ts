import { LRUCache } from 'lru-cache';
import type { Request } from '../api/request.js';
import type { SymlinkPolicy } from '../api/settings.js';
import { codeOf, reasonOf } from '../diagnostics/problem.js';
import type { Place } from '../paths/place.js';
import { HttpError } from '../response/http-error.js';
import type { LocalFile } from '../response/reply.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';
import { openFile } from './open-file.js';
import { classify, type Finding, type Stamp, stampOf } from './survey.js';
import { survey } from './survey-queue.js';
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

/** A small file, and the stamp that it must still have for the copy to count. */
interface Copy {
  readonly lookup: Extract<Lookup, { kind: 'file' }>;
  readonly stamp: Stamp;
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

/** A change on disk shows in every request that arrives this long after it. */
const FRESH_MS = 10;
const CACHE_BYTES = 64 * 1024 * 1024;
const ENTRY_BYTES = 1024;
const SETTLE_MS = 2000;
const MAX_PATH_LENGTH = 4095;
const MAX_DEPTH = 128;

const MISSING: Lookup = { kind: 'missing' };
const LARGE: Shared = { kind: 'large' };
/** The findings that are the whole answer. */
const PLAIN = new Map<Finding, Lookup>([
  ['missing', MISSING],
  ['directory', { kind: 'directory' }],
  ['special', { kind: 'special' }],
]);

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
    if (path.length > MAX_PATH_LENGTH || (path + base).includes('\0') || path.split('/').length > MAX_DEPTH)
      return MISSING;
    entry = { base, policy, value: MISSING, freshUntil: 0, copy: undefined, other: first };
    entries.set(path, entry);
  }
  const now = performance.now();
  if (now >= entry.freshUntil) {
    entry.freshUntil = now + FRESH_MS;
    entry.value = refresh(entry, place);
  }
  return andThen(entry.value, (shared) => (shared.kind === 'large' ? openFor(request, place, policy) : shared));
}

function refresh(entry: Entry, place: Place): Promise<Shared> {
  const keep = ({ value, copy }: Examined): Shared => {
    if (entry.value === pending) entry.value = value;
    // Even an overtaken look has a copy worth keeping: it counts only for as long as its stamp does.
    if (copy !== entry.copy) {
      entry.copy = copy;
      const first = entries.peek(place.path);
      // Setting it anew has the cache count its size again.
      if (first && entries.delete(place.path)) entries.set(place.path, first);
    }
    return value;
  };
  const pending: Promise<Shared> = survey(place).then((finding) => andThen(examine(entry, place, finding), keep));
  return pending;
}

interface Examined {
  readonly value: Shared;
  readonly copy?: Copy | undefined;
}

function examine({ copy, policy }: Entry, place: Place, finding: Finding): Awaitable<Examined> {
  if (copy && isCurrent(copy, finding)) return { value: copy.lookup, copy };
  const value = finding === 'large' ? LARGE : PLAIN.get(finding);
  return value ? { value } : read(place, policy, copy);
}

async function read(place: Place, policy: SymlinkPolicy, old: Copy | undefined): Promise<Examined> {
  try {
    const opened = await open(place, policy, old);
    if ('kind' in opened) return { value: opened };
    await opened.close?.();
    return opened.close ? { value: LARGE } : { value: opened.lookup, copy: opened };
  } catch (error) {
    return { value: explainError(error) };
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
    const finding = classify(pinned.stats, place);
    const plain = PLAIN.get(finding);
    if (plain) return plain;
    const realPath = (await pinned.realPath()).replace(/ \(deleted\)$/, '');
    const known = old?.lookup.realPath === realPath ? old : undefined;
    if (known && isCurrent(known, finding)) return known;
    const startedAt = Date.now();
    const { file, stats, close } = await openFile(place.path, pinned);
    const same = known?.lookup.file.etag === file.etag && known.lookup.file.lastModified === file.lastModified;
    const lookup = same ? known.lookup : ({ kind: 'file', file, realPath } as const);
    return { lookup, stamp: stampOf(stats), settled: Math.abs(startedAt - stats.ctimeMs) > SETTLE_MS, close };
  } finally {
    pinned.release();
  }
}

function isCurrent({ stamp, settled }: Copy, finding: Finding): boolean {
  return settled && stamp === finding;
}

export function explainError(error: unknown): Extract<Lookup, { kind: 'missing' | 'refused' }> {
  if (error instanceof RefusedLink) return { kind: 'refused', why: error.message };
  const code = codeOf(error);
  if (code === 'ENOENT' || code === 'ENOTDIR' || code === 'ENAMETOOLONG') return { kind: 'missing' };
  if (code === 'EACCES' || code === 'EPERM' || code === 'ELOOP') return { kind: 'refused', why: reasonOf(error) };
  if (code === 'EMFILE' || code === 'ENFILE') throw new HttpError(503, undefined, { cause: error });
  throw error;
}
