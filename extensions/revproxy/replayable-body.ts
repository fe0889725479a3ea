import type { Readable, Writable } from 'node:stream';

const MAX_KEPT_BYTES = 64 * 1024;

/** A request's body that can be sent again, for as long as no more than its first 64 KiB have been read. */
export class ReplayableBody {
  readonly #source: Readable;
  #kept: Buffer[] | undefined = [];
  #size = 0;

  constructor(source: Readable) {
    this.#source = source;
  }

  get canReplay(): boolean {
    return this.#kept !== undefined;
  }

  /** The client's own failure, such as a body that is too large. */
  get error(): Error | null {
    return this.#source.errored;
  }

  /** Whether it is the client that the upstream is waiting for. */
  get awaitsClient(): boolean {
    return this.#source.readableFlowing === true && !this.#source.readableEnded;
  }

  /** Writes the body from its start, with back-pressure, and then calls `end`. Returns the function that stops it. */
  sendTo(sink: Writable, end: () => void): () => void {
    const source = this.#source;
    const resume = (): unknown => source.resume();
    const fail = (error: Error): unknown => sink.destroy(error);
    const pass = (chunk: Buffer): void => {
      this.#size += chunk.length;
      if (this.#size > MAX_KEPT_BYTES) this.#kept = undefined;
      this.#kept?.push(chunk);
      if (!sink.write(chunk)) source.pause();
    };
    for (const chunk of this.#kept ?? []) sink.write(chunk);
    sink.on('drain', resume);
    if (source.errored) fail(source.errored);
    else if (source.readableEnded) end();
    else source.on('data', pass).on('end', end).on('error', fail).resume();
    return () => {
      sink.off('drain', resume);
      source.off('data', pass).off('end', end).off('error', fail).pause();
    };
  }
}
