import { finished, Readable } from 'node:stream';
import type { Request } from 'ozoned';
import type { Store } from './store.js';

/**
 * Passes a stream on and keeps a copy. `done` gets the whole body, or nothing if it fails or outgrows the store's room.
 * While it is being copied it is read at its own pace, so that a slow client does not hold up those who wait for it.
 */
export function record(source: Readable, store: Store, request: Request, done: (body?: Buffer) => void): Readable {
  let chunks: Buffer[] | undefined = [];
  let taken = 0;
  const giveUp = (): void => {
    if (chunks) done();
    chunks = undefined;
  };
  const copy = new Readable({ read: () => source.resume() });
  // The client's queue holds the chunks until the request ends.
  request.defer(() => {
    giveUp();
    store.room += taken;
  });
  source.on('data', (chunk: Uint8Array | string) => {
    const length = Buffer.byteLength(chunk);
    if (taken + length > store.maxBodyBytes || length > store.room) giveUp();
    if (chunks) {
      chunks.push(Buffer.from(chunk));
      taken += length;
      store.room -= length;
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
