export interface SemaphoreOptions {
  /** How many callers may wait at once. By default there is no limit. */
  readonly maxWaiting?: number;
  /** Makes the error for a caller that finds the queue full, times out in it, or is aborted in it. */
  readonly refusal?: () => Error;
}

/**
 * A counting semaphore with a first-in, first-out queue.
 *
 * @example
 * const conversions = new Semaphore(4, { maxWaiting: 100, refusal: () => new HttpError(503) });
 * const image = await conversions.run(() => convert(file));
 */
export class Semaphore {
  #free: number;
  readonly #maxWaiting: number;
  readonly #refusal: () => Error;
  /** In order of arrival. */
  readonly #waiting = new Set<() => void>();

  constructor(permits: number, { maxWaiting, refusal }: SemaphoreOptions = {}) {
    this.#free = permits;
    this.#maxWaiting = maxWaiting ?? Number.POSITIVE_INFINITY;
    this.#refusal = refusal ?? (() => new Error('no permit became free'));
  }

  /** Resolves when the caller holds a permit, which it must `release`. `signal` and `seconds` limit the wait. */
  async acquire({ signal, seconds }: { signal?: AbortSignal; seconds?: number } = {}): Promise<void> {
    signal?.throwIfAborted();
    if (this.#free > 0) {
      this.#free -= 1;
      return;
    }
    if (this.#waiting.size >= this.#maxWaiting) throw this.#refusal();
    await new Promise<void>((resolve, reject) => {
      const leaveQueue = (): void => {
        clearTimeout(timer);
        signal?.removeEventListener('abort', giveUp);
        this.#waiting.delete(grant);
      };
      const grant = (): void => {
        leaveQueue();
        resolve();
      };
      const giveUp = (): void => {
        leaveQueue();
        reject(this.#refusal());
      };
      const timer = seconds === undefined ? undefined : setTimeout(giveUp, seconds * 1000);
      signal?.addEventListener('abort', giveUp);
      this.#waiting.add(grant);
    });
  }

  release(): void {
    const [grant] = this.#waiting;
    if (grant) grant();
    else this.#free += 1;
  }

  /** Runs a task while holding a permit. */
  async run<T>(task: () => T | Promise<T>): Promise<T> {
    await this.acquire();
    try {
      return await task();
    } finally {
      this.release();
    }
  }
}
