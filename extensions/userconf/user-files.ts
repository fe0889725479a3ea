/**
 * Caches the compiled rules of users' configuration files.
 *
 * Each request looks the file up. A new version is compiled once (single-flight), and an error is cached and logged
 * once too. Versions of one file compile one at a time, only the newest of those queued, with a back-off after a slow
 * one. Editors empty or remove a file while saving it, which must not drop its password rules. So a file that has just
 * become empty or missing keeps its previous rules for a grace period; if this worker has none, the request waits for
 * the new content instead.
 */
import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { type Awaitable, type Chain, type Logger, type Lookup, lookUpFile, type Request } from 'ozoned';
import type { UserPaths } from './user-paths.js';

export const MAX_FILE_BYTES = 256 * 1024;
/** Counts source text. A compiled file takes about twenty times as much. */
const CACHE_BYTES = 8 * 1024 * 1024;
const ENTRY_BYTES = 256;
/** After a slow compilation, the same file waits this many times as long before its next one. */
const BACK_OFF_FACTOR = 4;
const SLOW_MS = 10;
/** How long an empty or missing file is assumed to be in the middle of a save. */
const SAVE_GRACE_MS = 2000;
const POLL_MS = 20;

type Existing = Exclude<Lookup, { kind: 'missing' }>;

/** The rules, or what is wrong with the file. */
type Outcome = Chain | string;

interface Entry {
  /** What tells this version of the file from the next. */
  version: string;
  /** The version to compile, until its turn has come. A newer one takes its place. */
  queued: Existing | undefined;
  outcome: Awaitable<Outcome>;
  backOffUntil: number;
  /** Whether the file had any content. */
  hasContent: boolean;
  seenAt: number;
  /** When it was first found empty or missing, since it last had content. */
  emptySince?: number | undefined;
}

/** Users' files, each compiled, or found invalid and logged, once per version. */
export class UserFiles<Paths extends UserPaths> {
  readonly #logger: Logger;
  readonly #compile: (bytes: Buffer, paths: Paths) => Promise<Chain>;
  readonly #entries = new LRUCache<string, Entry>({ maxSize: CACHE_BYTES });

  constructor(logger: Logger, compile: (bytes: Buffer, paths: Paths) => Promise<Chain>) {
    this.#logger = logger;
    this.#compile = compile;
  }

  /** `undefined` if there is no file. */
  rulesFor(request: Request, lookup: Lookup, paths: Paths): Awaitable<Outcome | undefined> {
    const old = this.#entries.get(paths.key);
    if (lookup.kind === 'missing') return old?.hasContent ? this.#whileSaving(request, lookup, paths) : undefined;
    const isNewlyEmpty = !hasContent(lookup) && old?.version !== versionOf(lookup);
    return isNewlyEmpty ? this.#whileSaving(request, lookup, paths) : this.#current(lookup, paths);
  }

  /** The previous rules hold for a while. If they are unknown here, the request waits for the new ones instead. */
  async #whileSaving(request: Request, empty: Lookup, paths: Paths): Promise<Outcome | undefined> {
    const { file, key } = paths;
    const startedAt = performance.now();
    const stats = await stat(file.path).catch(() => undefined);
    const changedAt = (stats ?? (await stat(dirname(file.path)).catch(() => undefined)))?.ctimeMs ?? 0;
    const age = Date.now() - changedAt;
    const old = this.#entries.get(key);
    if (old?.hasContent) {
      old.emptySince ??= startedAt;
      // Only an empty file's own time is exact. A folder changes for many reasons, and a file server's clock may be off.
      const isExact = stats !== undefined && age >= 0;
      const isRecent = age < SAVE_GRACE_MS && (isExact || startedAt - old.emptySince < SAVE_GRACE_MS);
      if (isRecent || startedAt - old.seenAt < SAVE_GRACE_MS) return old.outcome;
    }
    let lookup = empty;
    const longest = old?.hasContent ? 0 : SAVE_GRACE_MS - Math.max(0, age);
    while (performance.now() - startedAt < longest && (lookup.kind === 'missing' || !hasContent(lookup))) {
      await sleep(POLL_MS);
      lookup = await lookUpFile(request, file);
    }
    if (lookup.kind !== 'missing') return this.#current(lookup, paths);
    this.#entries.delete(key);
    return undefined;
  }

  #current(lookup: Existing, paths: Paths): Awaitable<Outcome> {
    const { key } = paths;
    const version = versionOf(lookup);
    const old = this.#entries.get(key);
    if (old) {
      old.seenAt = performance.now();
      old.emptySince = undefined;
    }
    if (old?.version === version) return old.outcome;
    const update = { version, queued: lookup, hasContent: hasContent(lookup) };
    if (old?.queued) return Object.assign(old, update).outcome;

    const entry: Entry = { ...update, outcome: '', backOffUntil: 0, seenAt: performance.now() };
    entry.outcome = this.#compileInTurn(entry, old, paths);
    const size = lookup.kind === 'file' ? (lookup.file.bytes?.length ?? 0) : 0;
    this.#entries.set(key, entry, { size: ENTRY_BYTES + size });
    return entry.outcome;
  }

  /** Backs off after a slow compilation, so that rewriting a costly file in a loop cannot monopolise the CPU. */
  async #compileInTurn(entry: Entry, old: Entry | undefined, paths: Paths): Promise<Outcome> {
    await old?.outcome;
    if (old && old.backOffUntil > performance.now()) await sleep(old.backOffUntil - performance.now());
    const lookup = entry.queued as Existing;
    entry.queued = undefined;
    const startedAt = performance.now();
    entry.outcome = await this.#read(lookup, paths);
    const took = performance.now() - startedAt;
    if (took > SLOW_MS) entry.backOffUntil = performance.now() + BACK_OFF_FACTOR * took;
    return entry.outcome;
  }

  async #read(lookup: Existing, paths: Paths): Promise<Outcome> {
    const { user } = paths;
    try {
      if (lookup.kind === 'refused') throw new Error(`${user.file}: ${lookup.why}`);
      if (lookup.kind !== 'file') throw new Error(`${user.file}: not a regular file`);
      const { bytes } = lookup.file;
      if (!bytes || bytes.length > MAX_FILE_BYTES) throw new Error(`${user.file}: larger than 256 KiB`);
      return await this.#compile(bytes, paths);
    } catch (error) {
      const message = error instanceof Error ? error.message : String(error);
      this.#logger.error({ file: user.file }, `${user.prefix} is closed: ${message}`);
      return message;
    }
  }
}

const hasContent = (lookup: Existing): boolean => lookup.kind !== 'file' || lookup.file.size > 0;

function versionOf(lookup: Existing): string {
  if (lookup.kind !== 'file') return lookup.kind;
  // All empty files have the same tag.
  return hasContent(lookup) ? lookup.file.etag : lookup.file.lastModified;
}
