import { Duplex } from 'node:stream';

/**
 * One end of a connection inside this process, with back-pressure, and with the methods of `net.Socket` that
 * applications call. When one end is destroyed, the other reads what was sent and then the end of the stream.
 */
export class MemorySocket extends Duplex {
  #peer: MemorySocket = this;
  /** Completes the peer's write, which waits until this end reads again. */
  #resumeWriter: (() => void) | undefined;
  #idleTimer: NodeJS.Timeout | undefined;

  static pair(): [MemorySocket, MemorySocket] {
    const [one, other] = [new MemorySocket(), new MemorySocket()];
    one.#peer = other;
    other.#peer = one;
    return [one, other];
  }

  override _read(): void {
    const resume = this.#resumeWriter;
    this.#resumeWriter = undefined;
    resume?.();
  }

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    // This makes a copy even of one chunk, as it must: the writer may reuse its buffer.
    const bytes = Buffer.concat(chunks.map(({ chunk }) => chunk));
    const peer = this.#peer;
    if (bytes.length === 0) done();
    else if (peer.destroyed) {
      this.destroy();
      done();
    } else {
      this.#idleTimer?.refresh();
      peer.#idleTimer?.refresh();
      peer.#resumeWriter = done;
      if (peer.push(bytes)) peer._read();
    }
  }

  override _final(done: () => void): void {
    this.#peer.push(null);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    clearTimeout(this.#idleTimer);
    this.#peer.push(null);
    this._read();
    done(error);
  }

  destroySoon(): void {
    this.end(() => this.destroy());
  }

  setTimeout(ms: number, onTimeout?: () => void): this {
    clearTimeout(this.#idleTimer);
    this.#idleTimer = ms > 0 && !this.destroyed ? setTimeout(() => this.emit('timeout'), ms).unref() : undefined;
    return ms > 0 && onTimeout ? this.once('timeout', onTimeout) : this;
  }

  // These tune a TCP connection or its hold on the event loop, and there is neither.

  setNoDelay(): this {
    return this;
  }

  setKeepAlive(): this {
    return this;
  }

  ref(): this {
    return this;
  }

  unref(): this {
    return this;
  }
}
