import type { ProcessorShare } from '../timing/processor-share.js';

/** What a request may spend in users' steps without drawing on their share: several hundred ordinary rules. */
const FREE_MS = 0.25;

/** Times one request's way through users' steps. Steps nest, so it counts laps, and no moment twice. */
export class Stopwatch {
  #free = FREE_MS;
  #since: number | undefined = undefined;

  /** Starts a lap, unless the share is spent. */
  start(share: ProcessorShare): boolean {
    const now = performance.now();
    if (this.#since !== undefined) this.stop(share, now);
    if (share.isSpent(now)) return false;
    this.#since = now;
    return true;
  }

  stop(share: ProcessorShare, now = performance.now()): void {
    const lap = now - (this.#since ?? now);
    this.#since = undefined;
    if (lap > this.#free) share.charge(lap - this.#free);
    this.#free = Math.max(0, this.#free - lap);
  }
}
