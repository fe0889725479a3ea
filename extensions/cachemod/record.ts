import { finished, Readable } from 'node:stream';
import type { Request } from 'ozoned';
import type { Store } from './store.js';

/** What a chunk's objects take, besides its bytes. */
const CHUNK_BYTES = 256;

/**
 * Passes a stream on and keeps a copy. `done` gets the whole body, or nothing if it fails or outgrows the store's room.
 * While it is being copied it is read at its own pace, so that a slow client does not hold up those who wait for it.
 */
export function record(source: Readable, store: Store, request: Request, done: (body?: Buffer) => void): Readable {
  let chunks: Buffer[] | undefined = [];
  let size = 0;
  let taken = 0;
  const giveUp = (): void => {
    if (chunks) done();
    chunks = undefined;
  };
  const copy = new Readable({ read: () => source.resume() });
  // It may fail before anything reads it. Whoever does later is still told.
  copy.on('error', () => {});
  // The client's queue holds the chunks until the request ends.
  request.defer(() => {
    giveUp();
    store.room += taken;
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
    if (size > store.maxBodyBytes || cost > store.room) giveUp();
    if (chunks) {
      chunks.push(Buffer.from(chunk));
      taken += cost;
      store.room -= cost;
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
