import { setTimeout as sleep } from 'node:timers/promises';

const BURST_MS = 25;
const SHARE = 0.05;

/** A token bucket of CPU time for one user's file: it refills at 5% of real time, and holds at most 25 ms. */
export class ProcessorShare {
  #credit = BURST_MS;
  #creditedAt = performance.now();
  #rest: Promise<void> | undefined;

  isSpent(now: number): boolean {
    this.#credit = Math.min(BURST_MS, this.#credit + (now - this.#creditedAt) * SHARE);
    this.#creditedAt = now;
    return this.#credit <= 0;
  }

  charge(milliseconds: number): void {
    this.#credit -= milliseconds;
  }

  /** Resolves when the bucket has refilled. Check again afterwards: another waiter may have emptied it. */
  rest(): Promise<void> {
    this.#rest ??= sleep((1 - this.#credit) / SHARE).then(() => {
      this.#rest = undefined;
    });
    return this.#rest;
  }
}
