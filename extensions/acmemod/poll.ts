import { setTimeout as sleep } from 'node:timers/promises';
import { type AcmeResponse, retryAt } from './transport.js';

const FIRST_DELAY_MS = 100;
const LONGEST_DELAY_MS = 5000;
export const POLL_SECONDS = 300;

/** Paces the readings of a resource that the authority is working on. */
export class Poll {
  readonly #signal: AbortSignal;
  #deadline = Date.now() + POLL_SECONDS * 1000;
  #delay = FIRST_DELAY_MS;

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  endWithin(milliseconds: number): void {
    this.#deadline = Math.min(this.#deadline, Date.now() + milliseconds);
  }

  /** Waits until the next reading. Returns false at once if the time is up. */
  async wait(last: AcmeResponse): Promise<boolean> {
    const now = Date.now();
    if (now >= this.#deadline) return false;
    const until = Math.min(Math.max(now + this.#delay, retryAt(last) ?? 0), this.#deadline);
    this.#delay = Math.min(2 * this.#delay, LONGEST_DELAY_MS);
    await sleep(until - now, undefined, { signal: this.#signal });
    return true;
  }
}
