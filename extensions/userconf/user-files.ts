import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { type Awaitable, type Chain, type Logger, type Lookup, lookUpFile, type Request } from 'ozoned';
import type { UserPlaces } from './places.js';

export const MAX_FILE_BYTES = 256 * 1024;
/** Of text. A compiled file takes some twenty times that. */
const CACHE_BYTES = 8 * 1024 * 1024;
const ENTRY_BYTES = 256;
/** After a slow compilation, the same file waits this many times as long before its next one. */
const REST_FACTOR = 4;
const SLOW_MS = 10;
/** An editor that saves a file empties or removes it first. For this long, that does not count. */
const HOLD_MS = 2000;
const POLL_MS = 20;

type Existing = Exclude<Lookup, { kind: 'missing' }>;

/** The rules, or what is wrong with the file. */
type Outcome = Chain | string;

interface Entry {
  /** What tells this version of the file from the next. */
  version: string;
  /** The version to compile, until its turn has come. A newer one takes its place. */
  waiting: Existing | undefined;
  outcome: Awaitable<Outcome>;
  restUntil: number;
  /** Whether the file had any content. */
  filled: boolean;
  seenAt: number;
  /** When it was first found empty or gone since. */
  blankSince?: number | undefined;
}

/** Users' files, each compiled, or found invalid and logged, once per version. */
export class UserFiles<Places extends UserPlaces> {
  readonly #logger: Logger;
  readonly #compile: (bytes: Buffer, places: Places) => Promise<Chain>;
  readonly #entries = new LRUCache<string, Entry>({ maxSize: CACHE_BYTES });

  constructor(logger: Logger, compile: (bytes: Buffer, places: Places) => Promise<Chain>) {
    this.#logger = logger;
    this.#compile = compile;
  }

  /** `undefined` if there is no file. */
  rulesFor(request: Request, lookup: Lookup, places: Places): Awaitable<Outcome | undefined> {
    const old = this.#entries.get(places.key);
    if (lookup.kind === 'missing') return old?.filled ? this.#whileSaving(request, lookup, places) : undefined;
    const isNewlyEmpty = !isFilled(lookup) && old?.version !== versionOf(lookup);
    return isNewlyEmpty ? this.#whileSaving(request, lookup, places) : this.#current(lookup, places);
  }

  /** The previous rules hold for a while. If they are unknown here, the request waits for the new ones instead. */
  async #whileSaving(request: Request, blank: Lookup, places: Places): Promise<Outcome | undefined> {
    const { file, key } = places;
    const startedAt = performance.now();
    const stats = await stat(file.path).catch(() => undefined);
    const changedAt = (stats ?? (await stat(dirname(file.path)).catch(() => undefined)))?.ctimeMs ?? 0;
    const age = Date.now() - changedAt;
    const old = this.#entries.get(key);
    if (old?.filled) {
      old.blankSince ??= startedAt;
      // Only an empty file's own time is exact. A folder changes for many reasons, and a file server's clock may be off.
      const isExact = stats !== undefined && age >= 0;
      const isRecent = age < HOLD_MS && (isExact || startedAt - old.blankSince < HOLD_MS);
      if (isRecent || startedAt - old.seenAt < HOLD_MS) return old.outcome;
    }
    let lookup = blank;
    const longest = old?.filled ? 0 : HOLD_MS - Math.max(0, age);
    while (performance.now() - startedAt < longest && (lookup.kind === 'missing' || !isFilled(lookup))) {
      await sleep(POLL_MS);
      lookup = await lookUpFile(request, file);
    }
    if (lookup.kind !== 'missing') return this.#current(lookup, places);
    this.#entries.delete(key);
    return undefined;
  }

  #current(lookup: Existing, places: Places): Awaitable<Outcome> {
    const { key } = places;
    const version = versionOf(lookup);
    const old = this.#entries.get(key);
    if (old) {
      old.seenAt = performance.now();
      old.blankSince = undefined;
    }
    if (old?.version === version) return old.outcome;
    const news = { version, waiting: lookup, filled: isFilled(lookup) };
    if (old?.waiting) return Object.assign(old, news).outcome;

    const entry: Entry = { ...news, outcome: '', restUntil: 0, seenAt: performance.now() };
    entry.outcome = this.#compileInTurn(entry, old, places);
    const size = lookup.kind === 'file' ? (lookup.file.bytes?.length ?? 0) : 0;
    this.#entries.set(key, entry, { size: ENTRY_BYTES + size });
    return entry.outcome;
  }

  /** Whoever rewrites a costly file in a loop gets a share of the processor and no more. */
  async #compileInTurn(entry: Entry, old: Entry | undefined, places: Places): Promise<Outcome> {
    await old?.outcome;
    if (old && old.restUntil > performance.now()) await sleep(old.restUntil - performance.now());
    const lookup = entry.waiting as Existing;
    entry.waiting = undefined;
    const startedAt = performance.now();
    entry.outcome = await this.#read(lookup, places);
    const took = performance.now() - startedAt;
    if (took > SLOW_MS) entry.restUntil = performance.now() + REST_FACTOR * took;
    return entry.outcome;
  }

  async #read(lookup: Existing, places: Places): Promise<Outcome> {
    const { user } = places;
    try {
      if (lookup.kind === 'refused') throw new Error(`${user.file}: ${lookup.why}`);
      if (lookup.kind !== 'file') throw new Error(`${user.file}: not a regular file`);
      const { bytes } = lookup.file;
      if (!bytes || bytes.length > MAX_FILE_BYTES) throw new Error(`${user.file}: larger than 256 KiB`);
      return await this.#compile(bytes, places);
    } catch (error) {
      const fault = error instanceof Error ? error.message : String(error);
      this.#logger.error({ file: user.file }, `${user.prefix} is closed: ${fault}`);
      return fault;
    }
  }
}

const isFilled = (lookup: Existing): boolean => lookup.kind !== 'file' || lookup.file.size > 0;

function versionOf(lookup: Existing): string {
  if (lookup.kind !== 'file') return lookup.kind;
  // All empty files have the same tag.
  return isFilled(lookup) ? lookup.file.etag : lookup.file.lastModified;
}
