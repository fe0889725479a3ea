import { Readable } from 'node:stream';
import { HttpError } from '../../api/http-error.js';
import type { Request } from '../../api/request.js';
import { bodyTooLarge } from '../../policy/refusal.js';
import type { Exchange } from '../exchange/exchange.js';

/** Against slow POSTs: a body that averages under 100 bytes a second times out. */
const MS_PER_BYTE = 10;
/** What `bufferBody` holds in memory, whatever `<maxrequestbodysize>` allows. */
const MAX_BUFFERED_BYTES = 8 * 1024 * 1024;

const buffered = new WeakMap<Exchange, Promise<Buffer>>();

export function hasBody({ transport }: Exchange, { headers, method }: Request): boolean {
  const length = headers['content-length'];
  if (length !== undefined) return Number(length) > 0;
  if (transport.version !== '2.0') return headers['transfer-encoding'] !== undefined;
  // HTTP/2 announces a body only by not ending the stream, and some clients end that of a GET a frame late.
  return method !== 'GET' && method !== 'HEAD' && transport.hasUnsizedBody;
}

/** Reads the whole body and keeps it, so that it can be read again. */
export function bufferBody(exchange: Exchange, request: Request): Promise<Buffer> {
  const bytes = buffered.get(exchange) ?? collect(exchange, request);
  buffered.set(exchange, bytes);
  return bytes;
}

async function collect(exchange: Exchange, request: Request): Promise<Buffer> {
  const tooLarge = (): HttpError => new HttpError(413, 'the body is larger than 8 MiB');
  if ((request.contentLength ?? 0) > MAX_BUFFERED_BYTES) throw tooLarge();
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of readBody(exchange, request) as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > MAX_BUFFERED_BYTES) throw tooLarge();
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** The limit is checked again, since a later step may stand in a site with a lower one. */
async function* replay(kept: Promise<Buffer>, limit: number): AsyncGenerator<Buffer> {
  const bytes = await kept;
  if (bytes.length > limit) throw bodyTooLarge(limit);
  yield bytes;
}

/** The body under the server's limits. Destroying it leaves the connection able to carry the response. */
export function readBody(exchange: Exchange, request: Request): Readable {
  if (!hasBody(exchange, request)) return Readable.from([], { objectMode: false });
  const kept = exchange.bodyTaken ? buffered.get(exchange) : undefined;
  if (exchange.bodyTaken && !kept) throw new Error('the body of a request can be read only once');
  const { transport, options } = exchange;
  const { input } = transport;
  const limit = request.settings.maxRequestBodySize ?? options.maxBodySize;
  if ((request.contentLength ?? 0) > limit) throw bodyTooLarge(limit);
  if (kept) return Readable.from(replay(kept, limit), { objectMode: false }).on('error', () => {});
  exchange.bodyTaken = true;
  let size = 0;
  let started = false;
  let timer: NodeJS.Timeout | undefined;
  let timeLeft = options.clientTimeout * 1000;
  let waitingSince: number | undefined;

  const onStall = (): void => {
    exchange.last = true;
    body.destroy(new HttpError(408));
  };
  const onData = (chunk: Buffer | string): void => {
    clearTimeout(timer);
    const bytes = Buffer.byteLength(chunk);
    const waited = waitingSince === undefined ? 0 : performance.now() - waitingSince;
    waitingSince = undefined;
    timeLeft = Math.min(options.clientTimeout * 1000, timeLeft - waited + bytes * MS_PER_BYTE);
    size += bytes;
    if (size > limit) body.destroy(bodyTooLarge(limit));
    else if (!body.push(chunk)) input.pause();
  };
  const onTruncated = (): unknown => body.destroy(new HttpError(400, 'the body is incomplete'));
  const onEnd = (): void => {
    clearTimeout(timer);
    // HTTP/2 ends the stream of a request that was reset, too.
    if (transport.version === '2.0' && transport.cancelled) onTruncated();
    else body.push(null);
  };

  const body = new Readable({
    read() {
      if (!started) {
        started = true;
        // `100 Continue` goes out only now, so that the body of a refused request is never sent.
        if (
          transport.headers.expect?.toLowerCase() === '100-continue' &&
          transport.version !== '1.0' &&
          !transport.headSent
        ) {
          transport.writeContinue();
        }
        input.on('data', onData).on('end', onEnd).on('error', onTruncated);
      }
      // The clock runs only while the reader is waiting for the client.
      clearTimeout(timer);
      waitingSince = performance.now();
      timer = setTimeout(onStall, Math.max(1, timeLeft));
      input.resume();
    },
    destroy(error, done) {
      clearTimeout(timer);
      input.off('data', onData).off('end', onEnd).resume();
      done(error);
    },
  });
  body.on('error', () => {});
  exchange.defer(onTruncated);
  return body;
}
