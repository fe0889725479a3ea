import type { LogRouter } from '../../base/logging/logger.js';
import type { LogLines } from '../../server/ipc/protocol.js';

const BATCH_CHARACTERS = 64 * 1024;
const BATCH_MS = 25;
const MAX_UNSENT_CHARACTERS = 4 * 1024 * 1024;

type Batch = readonly LogLines[];

/** Gathers a worker's log lines for the supervisor, which is the only process that writes logs. */
export class LogBatches {
  readonly #send: (batch: Batch) => Promise<void>;
  /** By destination, or else by channel. */
  readonly #batch = new Map<string, LogLines>();
  #size = 0;
  #unsent = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(send: (batch: Batch) => Promise<void>) {
    this.#send = send;
  }

  readonly write: LogRouter = (channel, lines, destination) => {
    if (this.#unsent > MAX_UNSENT_CHARACTERS) return;
    const earlier = this.#batch.get(destination ?? channel);
    if (earlier) earlier.lines += lines;
    else this.#batch.set(destination ?? channel, { channel, destination, lines });
    this.#size += lines.length;
    // Errors are sent at once, because the worker may be about to crash.
    if (channel === 'errors' || this.#size > BATCH_CHARACTERS) void this.flush();
    else this.#timer ??= setTimeout(() => this.flush(), BATCH_MS);
  };

  /** Resolves once all lines so far have left the process. */
  async flush(): Promise<void> {
    const batch = [...this.#batch.values()];
    const size = this.#size;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#batch.clear();
    this.#size = 0;
    this.#unsent += size;
    await this.#send(batch);
    this.#unsent -= size;
  }
}
