import { LRUCache } from 'lru-cache';
import { type Body, bodyLength, type Reply, type Request } from 'ozoned';
import { listOf } from './directives.js';
import { Fetches } from './fetches.js';
import type { Freshness } from './freshness.js';
import { isIdentified } from './identity.js';
import { type Key, ownCopy, variantOf } from './key.js';
import { isPublic } from './policy.js';

export interface Entry {
  readonly freshness: Freshness;
  readonly isPublic: boolean;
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
export class ResponseStore {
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

  /** The newest entry that this client may be given, fresh or not; or else why there is none. */
  find(key: Key, request: Request): Entry | 'uri-miss' | 'vary-miss' | 'request' {
    const variants = this.#entries.get(key.url);
    if (!variants) return 'uri-miss';
    const entry = variants.find(({ varies, variant }) => variant === variantOf(key, request, varies));
    if (!entry) return 'vary-miss';
    if (!entry.isPublic && isIdentified(request, entry.varies)) return 'request';
    // A client that asks for a range means bytes of the plain body.
    return request.headers.range && entry.reply.headers['content-encoding'] ? 'request' : entry;
  }

  /** Takes over a reply from `storedForm`, with a body from `compact`. Returns whether it was small enough. */
  add(key: Key, request: Request, freshness: Freshness, reply: Reply): boolean {
    const { headers, body, source } = reply;
    const length = bodyLength(reply) ?? 0;
    if (length > this.maxBodyBytes) return false;
    const varies = listOf(headers.vary);
    const variant = variantOf(key, request, varies);
    const characters = JSON.stringify(headers).length + variant.length + (typeof body === 'string' ? body.length : 0);
    const binary = (typeof body === 'string' ? 0 : length) + (source === body ? 0 : (source?.size ?? 0));
    const objects = ENTRY_BYTES + HEADER_BYTES * (Object.values(headers).flat().length + varies.length);
    const bytes = objects + 2 * characters + binary;
    const entry = { freshness, reply, isPublic: isPublic(reply), varies, variant, bytes };

    const others = (this.#entries.peek(key.url) ?? []).filter(
      (one) => one.variant !== variantOf(key, request, one.varies),
    );
    const variants = [entry, ...others.slice(0, MAX_VARIANTS - 1)];
    while (variants.length > 1 && sizeOf(variants, key.url) > this.#entries.maxSize) variants.pop();
    return this.#entries.set(key.url, variants).has(key.url);
  }

  /** Removes one entry, if it is still there. */
  discard({ url }: Key, entry: Entry): void {
    const variants = this.#entries.peek(url);
    if (!variants?.includes(entry)) return;
    if (variants.length === 1) this.#entries.delete(url);
    else
      this.#entries.set(
        url,
        variants.filter((one) => one !== entry),
      );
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

/** Copies a body. A small buffer would keep its whole pool alive, and its producer may reuse it. */
export function compact(body: Body | undefined): Body | undefined {
  if (typeof body === 'string') return ownCopy(body);
  return body instanceof Uint8Array ? Buffer.from(new Uint8Array(body).buffer) : body;
}
