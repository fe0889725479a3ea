import { LRUCache } from 'lru-cache';

/** Beyond this many clients, the least recently seen is evicted. */
const MAX_CLIENTS = 100_000;

/** A token bucket for each client, implemented as GCRA: only the time at which the bucket is full again is stored. */
export class Limiter {
  readonly #periodMs: number;
  readonly #costMs: number;
  readonly #fullAt = new LRUCache<string, number>({ maxSize: MAX_CLIENTS, sizeCalculation: () => 1 });

  constructor(requests: number, seconds: number) {
    this.#periodMs = seconds * 1000;
    this.#costMs = this.#periodMs / requests;
  }

  /** How many milliseconds the client must wait for its next request; 0 if it need not. */
  wait(client: string): number {
    const debt = (this.#fullAt.get(client) ?? 0) - performance.now();
    const wait = debt + this.#costMs - this.#periodMs;
    // Costs such as a third of a second do not add up to the period exactly.
    return wait > this.#costMs / 1000 ? wait : 0;
  }

  charge(client: string, requests: number): void {
    const from = Math.max(this.#fullAt.get(client) ?? 0, performance.now());
    // Copy the key: as a substring it would keep a whole header alive.
    this.#fullAt.set(Buffer.from(client).toString(), from + requests * this.#costMs);
  }
}
