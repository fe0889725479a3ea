import { pipeline, type Readable, Transform } from 'node:stream';
import { LRUCache } from 'lru-cache';
import {
  type Awaitable,
  type Body,
  bodyLength,
  bodyStream,
  isLocalFile,
  type LocalFile,
  type Reply,
  type Request,
} from 'ozoned';
import { Semaphore } from 'ozoned/toolkit';
import { ENCODERS, type Tuning } from './encoders.js';

const CACHE_BYTES = 32 * 1024 * 1024;
/** A larger file is compressed anew for each request, as a stream. */
const MAX_CACHED_FILE_BYTES = 16 * 1024 * 1024;
const SMALL_BYTES = 256 * 1024;

/** Compresses bodies, and keeps the result for each version of a file. */
export class Compressor {
  readonly tuning: Tuning = { level: 6, chunkSize: 16 * 1024 };
  readonly #files = new LRUCache<string, Buffer>({
    maxSize: CACHE_BYTES,
    sizeCalculation: ({ length }, key) => length + key.length + 300,
  });
  readonly #running = new Map<string, Promise<Buffer>>();
  /** Node's four threads also do all file access. Large bodies queue apart, so that small ones never wait for them. */
  readonly #smallBodies = new Semaphore(2);
  readonly #largeBodies = new Semaphore(1);

  compress(response: Reply, encoding: string, request: Request): Awaitable<Buffer | Readable> {
    const { body } = response;
    if (isLocalFile(body) && body.size <= MAX_CACHED_FILE_BYTES) return this.#compressFile(body, encoding, request);
    if (typeof body === 'string' || body instanceof Uint8Array)
      return this.#compressWhole(body, encoding, body.length, request);
    const length = bodyLength(response);
    return this.#compressStream(length === undefined ? body : checkLength(length, bodyStream(body)), encoding);
  }

  clear(): void {
    this.#files.clear();
  }

  #compressFile(file: LocalFile, encoding: string, request: Request): Awaitable<Buffer> {
    const key = `${encoding} ${file.etag} ${file.path}`;
    const done = this.#files.get(key);
    if (done) return done;
    // Single-flight. The compression in flight is aborted if its own client leaves, so retry if it fails.
    const running = this.#running.get(key);
    if (running) return running.catch(() => this.#compressFile(file, encoding, request));
    const attempt = this.#compressWhole(file, encoding, file.size, request)
      .then((bytes) => {
        // A slice of Node's shared pool would keep the whole pool alive.
        this.#files.set(key, Buffer.from(new Uint8Array(bytes).buffer));
        return bytes;
      })
      .finally(() => this.#running.delete(key));
    this.#running.set(key, attempt);
    return attempt;
  }

  #compressWhole(body: Body, encoding: string, size: number, { signal }: Request): Promise<Buffer> {
    const semaphore = size <= SMALL_BYTES ? this.#smallBodies : this.#largeBodies;
    return semaphore.run(async () => {
      signal.throwIfAborted();
      return Buffer.concat(await this.#compressStream(body, encoding, size).toArray({ signal }));
    });
  }

  #compressStream(body: Body | undefined, encoding: string, size?: number): Readable {
    // A failure on either side destroys both, and so reaches whoever reads the result.
    return pipeline(bodyStream(body), ENCODERS[encoding]?.(this.tuning, size) as Transform, () => {});
  }
}

/** The compressed body goes out without a length, so nothing later could tell that this one was cut short. */
function checkLength(length: number, source: Readable): Readable {
  let size = 0;
  const wrong = (): Error => new Error(`the body does not have its content-length of ${length}`);
  const counter = new Transform({
    transform(chunk: Buffer, _encoding, done) {
      size += chunk.length;
      done(size > length ? wrong() : null, chunk);
    },
    flush: (done) => done(size < length ? wrong() : null),
  });
  return pipeline(source, counter, () => {});
}
