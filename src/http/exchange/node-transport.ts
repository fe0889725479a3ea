import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import type { Http2ServerRequest } from 'node:http2';
import type { Socket } from 'node:net';
import { type Duplex, Readable } from 'node:stream';
import type { Headers } from '../../api/reply.js';
import type { Raw } from '../../api/request.js';
import { destroyLater } from './http2-reset.js';
import type { Transport } from './transport.js';

/** A transport over Node's `req` and `res`. HTTP/2's compatibility objects stand in for them as they are. */
export class NodeTransport implements Transport {
  readonly input: IncomingMessage;
  readonly output: ServerResponse;
  readonly method: string;
  readonly target: string;
  readonly version: string;
  readonly headers: IncomingHttpHeaders;

  constructor(req: IncomingMessage, res: ServerResponse) {
    this.input = req;
    this.output = res;
    this.method = req.method ?? 'GET';
    this.target = req.url ?? '';
    this.version = req.httpVersion;
    this.headers = req.httpVersionMajor === 2 ? withoutPseudoHeaders(req.headers) : req.headers;
  }

  get #http2(): Http2ServerRequest | undefined {
    return this.input.httpVersionMajor === 2 ? (this.input as Readable as Http2ServerRequest) : undefined;
  }

  get rawHeaders(): readonly string[] {
    return this.input.rawHeaders;
  }

  get hasUnsizedBody(): boolean {
    const http2 = this.#http2;
    return http2 ? !http2.stream.endAfterHeaders : this.headers['transfer-encoding'] !== undefined;
  }

  get complete(): boolean {
    return this.input.complete;
  }

  get cancelled(): boolean {
    return this.input.aborted || Boolean(this.#http2?.stream.rstCode);
  }

  get headSent(): boolean {
    return this.output.headersSent;
  }

  get status(): number {
    return this.output.statusCode;
  }

  get raw(): Raw {
    if (this.#http2 && !Object.hasOwn(this.input, '_destroy')) {
      pinMembers(this.input);
      pinMembers(this.output);
      this.input._destroy = Readable.prototype._destroy;
    }
    return { req: this.input, res: this.output };
  }

  writeContinue(): void {
    this.output.writeContinue();
  }

  writeEarlyHints(headers: Headers): void {
    // Node's own method refuses many a valid `Link`.
    const lines = headerLines(headers).map((line) => `${line}\r\n`);
    const stream = this.#http2?.stream;
    if (stream && !stream.closed) stream.additionalHeaders({ ...headers, ':status': 103 });
    if (this.version === '1.1')
      this.output.socket?.write(`HTTP/1.1 103 Early Hints\r\n${lines.join('')}\r\n`, 'latin1');
  }

  writeHead(status: number, headers: Headers): void {
    this.output.writeHead(status, headers);
  }

  discardHead(): void {
    const res = this.output;
    for (const name of res.getHeaderNames()) res.removeHeader(name);
    // A failed `writeHead` leaves the first status's text behind.
    if (!this.#http2) res.statusMessage = '';
  }

  flushHead(): void {
    // `flushHeaders` would write an HTTP/1 head as UTF-8, and so change its bytes.
    if (this.#http2) this.output.flushHeaders();
    else this.output.write('', 'latin1');
  }

  addTrailers(trailers: Headers): void {
    this.output.addTrailers(trailers);
  }

  abort(): void {
    const { socket } = this.input;
    // An HTTP/1.0 body ends where the connection does, so over plain TCP an orderly close would pass for success.
    if (this.version === '1.0' && !('encrypted' in socket) && socket.remotePort) resetUnlessClosing(socket);
    if (this.#http2) destroyLater(this.#http2.stream, new Error('the response was broken off'));
    else this.output.destroy();
  }

  takeSocket(): Duplex {
    this.output.statusCode = 101;
    return this.input.socket;
  }
}

/**
 * Resets the TCP connection under `socket`, unless its orderly close has begun. libuv refuses a reset then, and Node
 * takes the socket for destroyed all the same: it keeps its descriptor and never emits `close`.
 */
export function resetUnlessClosing(socket: Socket, tcp = socket): void {
  const closing = socket.writableEnded && socket.writableLength === 0;
  if (!closing && !tcp.destroyed) tcp.resetAndDestroy();
}

/** `name: value` for each value. Throws if one is invalid. */
export function headerLines(headers: Headers): string[] {
  return Object.entries(headers).flatMap(([name, values = []]) =>
    [values].flat().map((value) => {
      validateHeaderName(name);
      validateHeaderValue(name, value);
      return `${name}: ${value}`;
    }),
  );
}

/**
 * Copies the members of an object's class onto the object. Express replaces the prototypes of `req` and `res` with
 * HTTP/1's, whose methods throw on HTTP/2's objects, in callbacks where nothing can catch it.
 */
function pinMembers(object: object): void {
  const members = Object.getOwnPropertyDescriptors(Object.getPrototypeOf(object));
  Object.defineProperties(object, members);
}

export function withoutPseudoHeaders(given: IncomingHttpHeaders): IncomingHttpHeaders {
  const headers: IncomingHttpHeaders = {};
  for (const name in given) if (!name.startsWith(':') && name !== '__proto__') headers[name] = given[name];
  const authority = given[':authority'];
  if (typeof authority === 'string') headers.host = authority;
  return headers;
}
