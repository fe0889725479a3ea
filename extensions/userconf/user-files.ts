import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Awaitable, Chain, Context, Lookup, UserScope } from 'ozoned';
import type { UserPlaces } from './places.js';

const MAX_FILE_BYTES = 256 * 1024;
/** Of text. A compiled file takes some twenty times that. */
const CACHE_BYTES = 8 * 1024 * 1024;
const ENTRY_BYTES = 256;
/** After a slow compilation, the same file waits this many times as long before its next one. */
const REST_FACTOR = 4;
const SLOW_MS = 10;

type Existing = Exclude<Lookup, { kind: 'missing' }>;

interface Entry {
  /** What tells this version of the file from the next. */
  version: string;
  /** The version to compile, until its turn has come. A newer one takes its place. */
  waiting: Existing | undefined;
  /** The rules, or what is wrong with the file. */
  outcome: Awaitable<Chain | string>;
  restUntil: number;
}

/** Users' files, each compiled, or found faulty and logged, once per version. */
export class UserFiles {
  readonly #context: Context;
  readonly #entries = new LRUCache<string, Entry>({ maxSize: CACHE_BYTES });

  constructor(context: Context) {
    this.#context = context;
  }

  chainFor(lookup: Existing, { user, key }: UserPlaces): Awaitable<Chain | string> {
    const version = lookup.kind === 'file' ? lookup.file.etag : lookup.kind;
    const old = this.#entries.get(key);
    if (old?.version === version) return old.outcome;
    if (old?.waiting) return Object.assign(old, { version, waiting: lookup }).outcome;

    const entry: Entry = { version, waiting: lookup, outcome: '', restUntil: 0 };
    entry.outcome = this.#compileInTurn(entry, old, user);
    const size = lookup.kind === 'file' ? (lookup.file.bytes?.length ?? 0) : 0;
    this.#entries.set(key, entry, { size: ENTRY_BYTES + size });
    return entry.outcome;
  }

  /** Whoever rewrites a costly file in a loop gets a share of the processor and no more. */
  async #compileInTurn(entry: Entry, old: Entry | undefined, user: UserScope): Promise<Chain | string> {
    await old?.outcome;
    if (old && old.restUntil > performance.now()) await sleep(old.restUntil - performance.now());
    const lookup = entry.waiting as Existing;
    entry.waiting = undefined;
    const startedAt = performance.now();
    entry.outcome = await this.#compile(lookup, user);
    const took = performance.now() - startedAt;
    if (took > SLOW_MS) entry.restUntil = performance.now() + REST_FACTOR * took;
    return entry.outcome;
  }

  async #compile(lookup: Existing, user: UserScope): Promise<Chain | string> {
    try {
      if (lookup.kind === 'refused') throw new Error(`${user.file}: ${lookup.why}`);
      if (lookup.kind !== 'file') throw new Error(`${user.file}: not a regular file`);
      const { bytes } = lookup.file;
      if (!bytes || bytes.length > MAX_FILE_BYTES) throw new Error(`${user.file}: larger than 256 KiB`);
      return await this.#context.compileUserFile(bytes, user);
    } catch (error) {
      const fault = error instanceof Error ? error.message : String(error);
      this.#context.logger.error({ file: user.file }, `${user.prefix} is closed: ${fault}`);
      return fault;
    }
  }
}
