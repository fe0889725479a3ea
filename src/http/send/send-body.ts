import type { Readable } from 'node:stream';
import type { FileOnDisk, Reply } from '../../api/reply.js';
import type { Exchange } from '../exchange/exchange.js';
import { bandwidthLimitOf, paced, type Write } from './pace.js';

/** Longer bodies go out piece by piece, so that a slow reader's progress shows. */
export const PIECE_BYTES = 256 * 1024;

/** Each client that does not read holds one buffer, so past this many they get small ones. */
const MAX_POOLED = 96;
const SMALL_PIECE_BYTES = 16 * 1024;
const PACED_PIECE_BYTES = 64 * 1024;

const pool: Buffer[] = [];
let inUse = 0;

/** Makes the function that writes a piece and tells, once the socket is done with it, whether it was taken. */
function pieceWriter(exchange: Exchange): Write {
  let settle = (_taken: boolean): void => {};
  exchange.defer(() => settle(false));
  return (piece) =>
    new Promise((resolve) => {
      if (exchange.ended) return resolve(false);
      settle = resolve;
      exchange.sent += piece.length;
      exchange.transport.output.write(piece, (error) => resolve(!error));
    });
}

/** Sends a file through pooled buffers, so that a fast download leaves no garbage. */
export async function sendFile(exchange: Exchange, file: FileOnDisk): Promise<void> {
  const limit = bandwidthLimitOf(exchange);
  const write = limit ? paced(pieceWriter(exchange), limit) : pieceWriter(exchange);
  // A throttled download would hold a pooled buffer for long, so it has a smaller one of its own.
  const own = limit && Buffer.allocUnsafeSlow(PACED_PIECE_BYTES);
  for (let at = 0; at < file.size; ) {
    const large = !own && inUse < MAX_POOLED;
    const buffer = large
      ? (pool.pop() ?? Buffer.allocUnsafeSlow(PIECE_BYTES))
      : (own ?? Buffer.allocUnsafeSlow(SMALL_PIECE_BYTES));
    if (large) inUse++;
    try {
      const piece = await file.read(buffer, at);
      at += piece.length;
      // After a failed write the socket may still hold the buffer, so it does not go back to the pool.
      if (!(await write(piece)) || exchange.ended) return;
      if (large) pool.push(buffer);
    } finally {
      if (large) inUse--;
    }
  }
  exchange.transport.output.end();
}

/** Rejects if the stream fails, or is not as long as announced. */
export async function sendStream(
  exchange: Exchange,
  source: Readable,
  length: number | undefined,
  trailers?: Reply['trailers'],
): Promise<void> {
  const { transport } = exchange;
  const limit = bandwidthLimitOf(exchange);
  const write = limit ? paced(pieceWriter(exchange), limit) : pieceWriter(exchange);
  exchange.defer(() => source.destroy());
  // The headers share a packet with the first chunk if it is at hand. An event stream's client must not wait for one.
  const flush = setImmediate(() => {
    if (!exchange.ended) transport.flushHead();
  });
  try {
    for await (const chunk of source as AsyncIterable<string | Uint8Array>) {
      clearImmediate(flush);
      const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
      if (length !== undefined && exchange.sent + bytes.length > length) {
        throw new Error(`the body is longer than its content-length of ${length}`);
      }
      for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
        const written = write(bytes.subarray(at, at + PIECE_BYTES));
        // Short chunks that are at hand together share a packet.
        if ((limit || transport.output.writableLength >= SMALL_PIECE_BYTES) && !(await written)) return;
      }
    }
  } finally {
    clearImmediate(flush);
  }
  if (length !== undefined && exchange.sent < length) {
    throw new Error(`the body ended after ${exchange.sent} of its ${length} bytes`);
  }
  const fields = trailers?.();
  if (fields) transport.addTrailers(fields);
  transport.output.end();
}
