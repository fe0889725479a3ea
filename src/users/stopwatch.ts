import type { Request } from '../api/request.js';

import type { ProcessorShare } from './processor-share.js';

/** What a request may spend in users' steps without drawing on their share: several hundred ordinary rules. */
const FREE_MS = 0.25;

/** So few steps on so short a URL cannot take long, and most requests to users' sites are spared the clock. */
const UNTIMED_STEPS = 24;
const UNTIMED_LENGTH = 200;

/** Times one request's way through users' steps. Steps nest, so starting a lap ends the one before. */
export class Stopwatch {
  #steps = 0;
  #free = FREE_MS;
  #since: number | undefined = undefined;

  /** Counts a step, and tells whether it is too cheap to time. */
  skips({ path, query }: Request): boolean {
    return ++this.#steps <= UNTIMED_STEPS && path.length + query.length <= UNTIMED_LENGTH;
  }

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
