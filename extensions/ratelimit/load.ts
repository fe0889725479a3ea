const SAMPLE_MS = 50;

/** Samples how late the event loop runs and how much memory the worker holds, from the first time it is asked. */
export class Load {
  #delay = 0;
  #rss = 0;
  #timer: NodeJS.Timeout | undefined;

  read(): { delay: number; rss: number } {
    if (!this.#timer) this.#start();
    return { delay: this.#delay, rss: this.#rss };
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #start(): void {
    let sampledAt = performance.now();
    this.#rss = process.memoryUsage.rss();
    this.#timer = setInterval(() => {
      const now = performance.now();
      // A peak fades over a few samples, so that one quiet turn does not let the whole queue in again.
      this.#delay = Math.max(now - sampledAt - SAMPLE_MS, this.#delay / 2);
      this.#rss = process.memoryUsage.rss();
      sampledAt = now;
    }, SAMPLE_MS).unref();
  }
}
