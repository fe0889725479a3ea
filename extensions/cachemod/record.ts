import { finished, Readable } from 'node:stream';
import type { Request } from 'ozoned';
import type { ResponseStore } from './store.js';

/** What a chunk's objects take, besides its bytes. */
const CHUNK_BYTES = 256;

/**
 * Tees a stream. `done` gets the whole body, or nothing if the stream fails or exceeds the store's buffer budget. There
 * is no back-pressure while the copy is being made, so that a slow client does not delay the requests that wait for
 * this response.
 */
export function record(
  source: Readable,
  store: ResponseStore,
  request: Request,
  done: (body?: Buffer) => void,
): Readable {
  let chunks: Buffer[] | undefined = [];
  let size = 0;
  let reserved = 0;
  const giveUp = (): void => {
    if (chunks) done();
    chunks = undefined;
  };
  const copy = new Readable({ read: () => source.resume() });
  // The stream may fail before it has a reader. A later reader still gets the error.
  copy.on('error', () => {});
  // The client's queue holds the chunks until the request ends.
  request.defer(() => {
    giveUp();
    store.bufferBudget += reserved;
  });
  source.on('data', (chunk: unknown) => {
    // A throw in a listener would end the worker.
    if (typeof chunk !== 'string' && !(chunk instanceof Uint8Array)) {
      giveUp();
      copy.destroy(new TypeError('a response stream must give strings or bytes'));
      source.destroy();
      return;
    }
    const length = Buffer.byteLength(chunk);
    const cost = length + CHUNK_BYTES;
    size += length;
    if (size > store.maxBodyBytes || cost > store.bufferBudget) giveUp();
    if (chunks) {
      chunks.push(Buffer.from(chunk));
      reserved += cost;
      store.bufferBudget -= cost;
    }
    if (!copy.push(chunks?.at(-1) ?? chunk) && !chunks) source.pause();
  });
  finished(source, { writable: false }, (error) => {
    if (!error && chunks) done(Buffer.concat(chunks));
    else giveUp();
    chunks = undefined;
    if (error) copy.destroy(error);
    else copy.push(null);
  });
  return copy;
}
