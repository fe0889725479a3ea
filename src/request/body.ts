import type { Http2ServerRequest } from 'node:http2';
import { Readable } from 'node:stream';
import type { Request } from '../api/request.js';
import type { Exchange } from '../exchange/exchange.js';
import { HttpError } from '../response/http-error.js';

/** Each byte gives the client back this much of its timeout, so a body that trickles in still runs out of time. */
const MS_PER_BYTE = 10;

export function hasBody({ req }: Exchange, { headers, method }: Request): boolean {
  const length = headers['content-length'];
  if (length !== undefined) return Number(length) > 0;
  if (req.httpVersionMajor === 1) return headers['transfer-encoding'] !== undefined;
  // HTTP/2 announces a body only by not ending the stream, which some clients do a frame late.
  return method !== 'GET' && method !== 'HEAD' && !(req as Readable as Http2ServerRequest).stream.endAfterHeaders;
}

/** The body under the server's limits. Destroying it leaves the connection able to carry the response. */
export function readBody(exchange: Exchange, request: Request): Readable {
  if (!hasBody(exchange, request)) return Readable.from([], { objectMode: false });
  if (exchange.bodyTaken) throw new Error('the body of a request can be read only once');
  exchange.bodyTaken = true;
  const { req, res, service } = exchange;
  let size = 0;
  let started = false;
  let timer: NodeJS.Timeout | undefined;
  let patience = service.clientTimeout * 1000;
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
    patience = Math.min(service.clientTimeout * 1000, patience - waited + bytes * MS_PER_BYTE);
    size += bytes;
    if (size > service.maxBodySize) body.destroy(new HttpError(413));
    else if (!body.push(chunk)) req.pause();
  };
  const onCut = (): unknown => body.destroy(new HttpError(400, 'the body is incomplete'));
  const onEnd = (): void => {
    clearTimeout(timer);
    // HTTP/2 ends the stream of a request that was reset, too.
    const http2 = req.httpVersionMajor === 2 ? (req as Readable as Http2ServerRequest) : undefined;
    if (http2?.aborted || http2?.stream.rstCode) onCut();
    else body.push(null);
  };

  const body = new Readable({
    read() {
      if (!started) {
        started = true;
        // A client that waits for leave sends nothing to a request that is refused before anybody reads.
        if (req.headers.expect?.toLowerCase() === '100-continue' && req.httpVersion !== '1.0' && !res.headersSent) {
          res.writeContinue();
        }
        req.on('data', onData).on('end', onEnd).on('error', onCut);
      }
      // The clock runs only while the reader is waiting for the client.
      clearTimeout(timer);
      waitingSince = performance.now();
      timer = setTimeout(onStall, Math.max(1, patience));
      req.resume();
    },
    destroy(error, done) {
      clearTimeout(timer);
      req.off('data', onData).off('end', onEnd).resume();
      done(error);
    },
  });
  body.on('error', () => {});
  exchange.defer(onCut);
  return body;
}
