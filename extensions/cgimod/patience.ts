import { HttpError } from 'ozoned';

/** The clock on a script. It runs while the server waits for the script, and not while a slow client holds it up. */
export class Patience {
  /** Once the headers have come, each piece of output starts the clock anew. They have one period in all. */
  answered = false;
  /** The script has been silent for too long. */
  expired = false;
  readonly #seconds: number;
  #timer: NodeJS.Timeout | undefined;
  #waiting = false;
  #onExpiry = (_error: Error): void => {};

  constructor(seconds: number) {
    this.#seconds = seconds;
  }

  /** The script has taken some of its input, which is progress too. */
  fed(): void {
    if (this.#waiting) this.#timer?.refresh();
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  /** Passes `source` on, and fails with a 504 if it keeps the reader waiting. */
  async *watch(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    const chunks = source[Symbol.asyncIterator]();
    for (;;) {
      if (this.answered) this.stop();
      this.#waiting = true;
      const result = await new Promise<IteratorResult<Buffer>>((resolve, reject) => {
        this.#onExpiry = reject;
        this.#timer ??= setTimeout(() => {
          this.expired = this.#waiting;
          this.#onExpiry(
            new HttpError(504, undefined, { cause: new Error(`the script was silent for ${this.#seconds} s`) }),
          );
        }, this.#seconds * 1000);
        chunks.next().then(resolve, reject);
      });
      this.#waiting = false;
      if (result.done) return;
      yield result.value;
    }
  }
}
