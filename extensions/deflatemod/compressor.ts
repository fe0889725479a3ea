import { pipeline, type Readable, type Transform } from 'node:stream';
import { LRUCache } from 'lru-cache';
import { type Awaitable, type Body, bodyStream, isLocalFile, type LocalFile } from 'ozoned';
import pLimit from 'p-limit';
import { ENCODERS, type Tuning } from './encoders.js';

const CACHE_BYTES = 32 * 1024 * 1024;
/** A larger file is compressed anew for each request, as a stream. */
const MAX_CACHED_FILE_BYTES = 16 * 1024 * 1024;

/** Compresses bodies, and keeps the result for each version of a file. */
export class Compressor {
  readonly tuning: Tuning = { level: 6, chunkSize: 16 * 1024 };
  readonly #files = new LRUCache<string, Buffer>({
    maxSize: CACHE_BYTES,
    sizeCalculation: ({ length }, key) => length + key.length + 300,
  });
  readonly #running = new Map<string, Promise<Buffer>>();
  /** Node's four threads also do all file access. */
  readonly #inTurn = pLimit(2);

  compress(body: Body, encoding: string): Awaitable<Buffer | Readable> {
    if (isLocalFile(body) && body.size <= MAX_CACHED_FILE_BYTES) return this.#file(body, encoding);
    if (typeof body === 'string' || body instanceof Uint8Array) return this.#whole(body, encoding, body.length);
    return this.#through(body, encoding);
  }

  clear(): void {
    this.#files.clear();
  }

  #file(file: LocalFile, encoding: string): Awaitable<Buffer> {
    const key = `${encoding} ${file.etag} ${file.path}`;
    const done = this.#files.get(key);
    if (done) return done;
    // Another request's attempt reads that request's copy of the file, which is closed if its client leaves.
    const running = this.#running.get(key);
    if (running) return running.catch(() => this.#file(file, encoding));
    const attempt = this.#whole(file, encoding, file.size)
      .then((bytes) => {
        // A slice of Node's shared pool would keep the whole pool alive.
        this.#files.set(key, Buffer.from(new Uint8Array(bytes).buffer));
        return bytes;
      })
      .finally(() => this.#running.delete(key));
    this.#running.set(key, attempt);
    return attempt;
  }

  #whole(body: Body, encoding: string, size: number): Promise<Buffer> {
    return this.#inTurn(async () => Buffer.concat(await this.#through(body, encoding, size).toArray()));
  }

  #through(body: Body, encoding: string, size?: number): Readable {
    // A failure on either side destroys both, and so reaches whoever reads the result.
    return pipeline(bodyStream(body), ENCODERS[encoding]?.(this.tuning, size) as Transform, () => {});
  }
}
