/** How long a script may stay silent, and what sets that, for the log. */
export interface TimeLimit {
  readonly seconds: number;
  readonly setting: string;
}

/** A script's read timeout. It counts time spent waiting for the script, but not back-pressure from a slow client. */
export class ScriptTimeout {
  /** The headers must arrive within one timeout. After them, each chunk of output restarts the timer. */
  headersReceived = false;
  /** The script has been silent for too long. */
  expired = false;
  readonly #limit: TimeLimit;
  #timer: NodeJS.Timeout | undefined;
  #waiting = false;
  #onExpiry = (_error: Error): void => {};

  constructor(limit: TimeLimit) {
    this.#limit = limit;
  }

  /** Restarts the timer when the script has read some of its input. */
  onInput(): void {
    if (this.#waiting) this.#timer?.refresh();
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  /** Passes `source` on, and fails if it keeps the reader waiting. */
  async *watch(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    const { seconds, setting } = this.#limit;
    const chunks = source[Symbol.asyncIterator]();
    for (;;) {
      if (this.headersReceived) this.stop();
      this.#waiting = true;
      const result = await new Promise<IteratorResult<Buffer>>((resolve, reject) => {
        this.#onExpiry = reject;
        this.#timer ??= setTimeout(() => {
          this.expired = this.#waiting;
          this.#onExpiry(new Error(`it was silent for ${seconds} s, the limit that ${setting} sets`));
        }, seconds * 1000);
        chunks.next().then(resolve, reject);
      });
      this.#waiting = false;
      if (result.done) return;
      yield result.value;
    }
  }
}
