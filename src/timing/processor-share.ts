import { setTimeout as sleep } from 'node:timers/promises';

const BURST_MS = 25;
const SHARE = 0.05;

/** An account of the processor time that one user's file may take from everybody else. */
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

  /** Resolves when there is credit again, which another waiter may be the first to use. */
  rest(): Promise<void> {
    this.#rest ??= sleep((1 - this.#credit) / SHARE).then(() => {
      this.#rest = undefined;
    });
    return this.#rest;
  }
}
