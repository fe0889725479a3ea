import type CachePolicy from 'http-cache-semantics';
import { LRUCache } from 'lru-cache';
import { type Body, bodyLength, type Reply, type Request } from 'ozoned';
import { Fetches } from './fetches.js';
import { type Key, ownCopy } from './key.js';
import { isIdentified, isPublic, listOf, satisfies } from './policy.js';

interface Entry {
  readonly policy: CachePolicy;
  readonly reply: Reply;
  /** The names in `Vary`. */
  readonly varies: readonly string[];
  readonly variant: string;
  readonly bytes: number;
}

/** What the objects of an entry and of each of its headers take, besides their text. */
const ENTRY_BYTES = 2048;
const HEADER_BYTES = 64;
const MAX_VARIANTS = 16;

/** Responses by URL and variant, within a number of bytes. */
export class Store {
  readonly fetches = new Fetches();
  /** The largest body that is stored. */
  readonly maxBodyBytes: number;
  /** The bytes still available for buffering bodies that are not stored yet. */
  bufferBudget: number;
  readonly #entries: LRUCache<string, readonly Entry[]>;

  constructor(size: number) {
    this.maxBodyBytes = size / 4;
    this.bufferBudget = size / 2;
    this.#entries = new LRUCache({ maxSize: size, sizeCalculation: sizeOf });
  }

  find(key: Key, request: Request): Reply | undefined {
    const entry = this.#entries
      .get(key.url)
      ?.find(({ varies, variant }) => variant === variantOf(key, request, varies));
    if (!entry || !satisfies(entry.policy, request)) return undefined;
    const { reply, policy } = entry;
    // An application that reads cookies rarely says so with `Vary`.
    if (isIdentified(request) && !isPublic(reply)) return undefined;
    // A client that asks for a range means bytes of the plain body.
    if (request.headers.range && reply.headers['content-encoding']) return undefined;
    const headers = { ...reply.headers };
    for (const [name, value] of Object.entries(headers)) if (Array.isArray(value)) headers[name] = [...value];
    // A `lifetime` applies to this cache alone. An `Age` header would shorten the `max-age` that clients are given.
    if (reply.lifetime === undefined) headers.age = String(Math.floor(policy.age()));
    return { ...reply, headers };
  }

  /** Takes the reply's headers over, and copies its body. Returns whether it was small enough. */
  add(key: Key, request: Request, policy: CachePolicy, reply: Reply): boolean {
    const { headers, body, source } = reply;
    const length = bodyLength(reply) ?? 0;
    if (length > this.maxBodyBytes) return false;
    const varies = listOf(headers.vary);
    const variant = variantOf(key, request, varies);
    const characters = JSON.stringify(headers).length + variant.length + (typeof body === 'string' ? body.length : 0);
    const binary = (typeof body === 'string' ? 0 : length) + (source === body ? 0 : (source?.size ?? 0));
    const objects = ENTRY_BYTES + HEADER_BYTES * (Object.values(headers).flat().length + varies.length);
    const bytes = objects + 2 * characters + binary;
    const entry = { policy, reply: { ...reply, body: compact(body) }, varies, variant, bytes };

    const others = (this.#entries.peek(key.url) ?? []).filter((one) => !one.policy.stale() && one.variant !== variant);
    const variants = [entry, ...others.slice(0, MAX_VARIANTS - 1)];
    while (variants.length > 1 && sizeOf(variants, key.url) > this.#entries.maxSize) variants.pop();
    return this.#entries.set(key.url, variants).has(key.url);
  }

  remove(url: string): void {
    this.#entries.delete(url);
    this.fetches.drop(url);
  }

  clear(): void {
    this.#entries.clear();
    this.fetches.drop();
  }
}

const sizeOf = (variants: readonly Entry[], url: string): number =>
  variants.reduce((sum, { bytes }) => sum + bytes, 2 * url.length);

function variantOf({ secondaryKey }: Key, { headers }: Request, varies: readonly string[]): string {
  const values = varies.map((name) => (Object.hasOwn(headers, name) ? headers[name] : undefined));
  return secondaryKey + JSON.stringify(values);
}

/** Copies a body. A small buffer would keep its whole pool alive, and its producer may reuse it. */
function compact(body: Body | undefined): Body | undefined {
  if (typeof body === 'string') return ownCopy(body);
  return body instanceof Uint8Array ? Buffer.from(new Uint8Array(body).buffer) : body;
}
