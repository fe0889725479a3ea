import type CachePolicy from 'http-cache-semantics';
import { LRUCache } from 'lru-cache';
import { bodyLength, type Reply, type Request } from 'ozoned';
import { asPolicyRequest, isIdentified, isPublic } from './policy.js';

interface Entry {
  readonly policy: CachePolicy;
  readonly reply: Reply;
  readonly bytes: number;
}

/** What an entry's objects take, besides its text and body. */
const ENTRY_BYTES = 2048;
const MAX_VARIANTS = 16;
/** After this long, a request stops waiting for another's response and fetches its own. */
const MAX_WAIT_MS = 10_000;

/** Responses by key and variant, within a number of bytes. */
export class Store {
  /** No one response takes more. */
  readonly maxBodyBytes: number;
  /** What bodies on their way in may take together, besides those that are stored. */
  room: number;
  readonly #entries: LRUCache<string, readonly Entry[]>;
  readonly #fetching = new Map<string, Promise<void>>();

  constructor(size: number) {
    this.maxBodyBytes = size / 4;
    this.room = size / 2;
    this.#entries = new LRUCache({
      maxSize: size,
      sizeCalculation: (variants, key) => variants.reduce((sum, { bytes }) => sum + bytes, 2 * key.length),
    });
  }

  find(key: string, request: Request): Reply | undefined {
    const asked = asPolicyRequest(request.headers);
    const entry = this.#entries.get(key)?.find(({ policy }) => policy.satisfiesWithoutRevalidation(asked));
    // An application that reads cookies rarely says so with `Vary`.
    if (!entry || (isIdentified(request) && !isPublic(entry.reply))) return undefined;
    return { ...entry.reply, headers: { ...entry.reply.headers, age: String(Math.floor(entry.policy.age())) } };
  }

  add(key: string, policy: CachePolicy, reply: Reply): void {
    const length = bodyLength(reply) ?? 0;
    if (length > this.maxBodyBytes) return;
    const source = reply.source === reply.body ? 0 : (reply.source?.size ?? 0);
    const text = JSON.stringify([reply.headers, policy.toObject().reqh]).length;
    const entry = { policy, reply, bytes: ENTRY_BYTES + 2 * text + length + source };
    const variant = (one: Entry): string =>
      JSON.stringify(
        String(one.reply.headers.vary ?? '')
          .toLowerCase()
          .split(',')
          .map((name) => one.policy.toObject().reqh?.[name.trim()]),
      );
    const others = (this.#entries.peek(key) ?? []).filter(
      (one) => !one.policy.stale() && variant(one) !== variant(entry),
    );
    this.#entries.set(key, [entry, ...others.slice(0, MAX_VARIANTS - 1)]);
  }

  remove(key: string): void {
    this.#entries.delete(key);
  }

  clear(): void {
    this.#entries.clear();
  }

  /** Resolves when the request that is fetching this key has stored it or given up, if there is one. */
  fetching(key: string): Promise<void> | undefined {
    return this.#fetching.get(key);
  }

  /** Has others wait for this key until the returned function is called. */
  lead(key: string): () => void {
    let release = (): void => {};
    const done = new Promise<void>((resolve) => {
      release = () => {
        clearTimeout(timer);
        if (this.#fetching.get(key) === done) this.#fetching.delete(key);
        resolve();
      };
    });
    const timer = setTimeout(release, MAX_WAIT_MS);
    this.#fetching.set(key, done);
    return release;
  }
}
