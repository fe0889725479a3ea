import { HttpError } from 'ozoned';

/** A script's read timeout. It counts time spent waiting for the script, but not back-pressure from a slow client. */
export class ScriptTimeout {
  /** The headers must arrive within one timeout. After them, each chunk of output restarts the timer. */
  headersReceived = false;
  /** The script has been silent for too long. */
  expired = false;
  readonly #seconds: number;
  #timer: NodeJS.Timeout | undefined;
  #waiting = false;
  #onExpiry = (_error: Error): void => {};

  constructor(seconds: number) {
    this.#seconds = seconds;
  }

  /** Restarts the timer when the script has read some of its input. */
  onInput(): void {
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
      if (this.headersReceived) this.stop();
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
