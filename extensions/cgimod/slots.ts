import { HttpError } from 'ozoned';

const MAX_RUNNING = 32;
const MAX_WAITING = 256;

/** The bound on running scripts, and the queue before it. */
export class Slots {
  #free = MAX_RUNNING;
  /** In the order of their arrival. */
  readonly #waiting = new Set<() => void>();

  /** Resolves when the caller has a slot, which it must `giveBack`. `signal` takes it out of the queue. */
  async take(seconds: number, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    if (this.#free > 0) {
      this.#free -= 1;
      return;
    }
    if (this.#waiting.size >= MAX_WAITING) throw busy();
    await new Promise<void>((resolve, reject) => {
      const leave = (): void => {
        clearTimeout(timer);
        signal.removeEventListener('abort', giveUp);
        this.#waiting.delete(admit);
      };
      const admit = (): void => {
        leave();
        resolve();
      };
      const giveUp = (): void => {
        leave();
        reject(busy());
      };
      const timer = setTimeout(giveUp, seconds * 1000);
      signal.addEventListener('abort', giveUp);
      this.#waiting.add(admit);
    });
  }

  giveBack(): void {
    const [admit] = this.#waiting;
    if (admit) admit();
    else this.#free += 1;
  }
}

function busy(): HttpError {
  return new HttpError(503, 'too many scripts are running', { headers: { 'retry-after': '1' } });
}
