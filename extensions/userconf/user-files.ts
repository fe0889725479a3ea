/**
 * Caches the compiled rules of users' configuration files.
 *
 * Each request looks the file up. A new version is compiled once (single-flight), and an error is cached and logged
 * once too. Versions of one file compile one at a time, only the newest of those queued, with a back-off after a slow
 * one. Editors empty or remove a file while saving it, which must not drop its password rules. So a file that has just
 * become empty or missing keeps its previous rules for a grace period. If this worker has not seen the file lately, it
 * may have no rules or outdated ones, and the request waits for the new content first.
 */
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Awaitable, Chain, Logger, Lookup, Request } from 'ozoned';
import { afterSave, ageOf, hasContent, SAVE_GRACE_MS } from './saving.js';
import type { UserPaths } from './user-paths.js';

export const MAX_FILE_BYTES = 256 * 1024;
/** Counts source text. A compiled file takes about twenty times as much. */
const CACHE_BYTES = 8 * 1024 * 1024;
const ENTRY_BYTES = 256;
/** After a slow compilation, the same file waits this many times as long before its next one. */
const BACK_OFF_FACTOR = 4;
const SLOW_MS = 10;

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
  /** When it was first found missing, since it last had content. */
  missingSince?: number | undefined;
}

/** Users' files, each compiled, or found invalid and logged, once per version. */
export class UserFiles<Paths extends UserPaths> {
  readonly #logger: Logger;
  readonly #compile: (bytes: Buffer, paths: Paths) => Promise<Chain>;
  readonly #entries = new LRUCache<string, Entry>({ maxSize: CACHE_BYTES });
  /** When each file that does not exist was last looked for. A site without a file is examined only after a pause. */
  readonly #missingAt = new LRUCache<string, number>({
    maxSize: CACHE_BYTES,
    sizeCalculation: (_, key) => ENTRY_BYTES + key.length,
  });

  constructor(logger: Logger, compile: (bytes: Buffer, paths: Paths) => Promise<Chain>) {
    this.#logger = logger;
    this.#compile = compile;
  }

  /** `undefined` if there is no file. */
  rulesFor(request: Request, lookup: Lookup, paths: Paths): Awaitable<Outcome | undefined> {
    const old = this.#entries.get(paths.key);
    if (lookup.kind === 'missing') {
      if (old || !isRecent(this.#missingAt.get(paths.key))) return this.#whileSaving(request, lookup, paths);
      this.#missingAt.set(paths.key, performance.now());
      return undefined;
    }
    const isNewlyEmpty = !hasContent(lookup) && old?.version !== versionOf(lookup);
    return isNewlyEmpty ? this.#whileSaving(request, lookup, paths) : this.#current(lookup, paths);
  }

  async #whileSaving(request: Request, blank: Lookup, paths: Paths): Promise<Outcome | undefined> {
    const { file, key } = paths;
    const seen = this.#entries.get(key);
    if (seen?.hasContent && isRecent(seen.seenAt)) return seen.outcome;
    const lookup = await afterSave(request, file, blank);
    if (lookup.kind !== 'missing') return this.#current(lookup, paths);
    const old = this.#entries.get(key);
    if (old?.hasContent) {
      old.missingSince ??= performance.now();
      // A folder changes for many reasons, so its time alone could keep the rules for ever.
      if (isRecent(old.missingSince) && (await ageOf(dirname(file.path))) < SAVE_GRACE_MS) return old.outcome;
    }
    this.#entries.delete(key);
    this.#missingAt.set(key, performance.now());
    return undefined;
  }

  #current(lookup: Existing, paths: Paths): Awaitable<Outcome> {
    const { key } = paths;
    const version = versionOf(lookup);
    const old = this.#entries.get(key);
    if (old) {
      old.seenAt = performance.now();
      old.missingSince = undefined;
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

const isRecent = (time: number | undefined): boolean => time !== undefined && performance.now() - time < SAVE_GRACE_MS;

function versionOf(lookup: Existing): string {
  if (lookup.kind !== 'file') return lookup.kind;
  // All empty files have the same tag.
  return hasContent(lookup) ? lookup.file.etag : lookup.file.lastModified;
}
