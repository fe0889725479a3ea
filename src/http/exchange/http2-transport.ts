import { type IncomingHttpHeaders, type IncomingMessage, type ServerResponse, validateHeaderName } from 'node:http';
import { Http2ServerRequest, Http2ServerResponse, type ServerHttp2Stream } from 'node:http2';
import type { Duplex, Readable } from 'node:stream';
import type { Headers } from '../../api/reply.js';
import type { Raw } from '../../api/request.js';
import { destroyLater } from './http2-reset.js';
import { NodeTransport, withoutPseudoHeaders } from './node-transport.js';
import type { Output, Transport } from './transport.js';

/** A transport over Node's compatibility objects, which it makes for the stream. */
export function compatibleTransport(
  stream: ServerHttp2Stream,
  fields: IncomingHttpHeaders,
  rawHeaders: readonly string[],
): NodeTransport {
  const req: unknown = new Http2ServerRequest(stream, fields, {}, rawHeaders);
  const res: unknown = new Http2ServerResponse(stream);
  return new NodeTransport(req as IncomingMessage, res as ServerResponse);
}

/**
 * A transport for an HTTP/2 request without a body, directly on its stream. Node's compatibility objects cost a quarter
 * of such a request's time, so they are made only for `raw` and for trailers. If that is before the head is sent, they take
 * over the response, because an extension may have set headers on them.
 */
export class Http2Transport implements Transport, Output {
  readonly method: string;
  readonly target: string;
  readonly version = '2.0';
  readonly headers: IncomingHttpHeaders;
  readonly rawHeaders: readonly string[];
  readonly hasUnsizedBody = false;
  readonly complete = true;
  output: Output = this;
  /** The stream's own flag is also set when the client resets it. */
  writableEnded = false;
  readonly #stream: ServerHttp2Stream;
  readonly #fields: IncomingHttpHeaders;
  #status = 200;
  #compatible: NodeTransport | undefined = undefined;

  constructor(stream: ServerHttp2Stream, fields: IncomingHttpHeaders, rawHeaders: readonly string[]) {
    this.#stream = stream;
    this.#fields = fields;
    this.method = String(fields[':method']);
    this.target = String(fields[':path'] ?? '');
    this.headers = withoutPseudoHeaders(fields);
    this.rawHeaders = rawHeaders;
  }

  #makeCompatible(): NodeTransport {
    if (this.#compatible) return this.#compatible;
    const made = compatibleTransport(this.#stream, this.#fields, this.rawHeaders);
    made.output.statusCode = this.#status;
    if (!this.headSent) this.output = made.output;
    this.#compatible = made;
    return made;
  }

  /** The compatible transport, if it has taken over the response. */
  get #delegate(): NodeTransport | undefined {
    return this.output === this ? undefined : this.#compatible;
  }

  get #isClosed(): boolean {
    return this.#stream.closed || this.#stream.destroyed;
  }

  get raw(): Raw {
    return this.#makeCompatible().raw;
  }

  get input(): Readable {
    return this.#makeCompatible().input;
  }

  get cancelled(): boolean {
    return this.#stream.aborted || Boolean(this.#stream.rstCode);
  }

  get headSent(): boolean {
    return this.#stream.headersSent;
  }

  get status(): number {
    return this.#delegate?.status ?? this.#status;
  }

  get writableLength(): number {
    return this.#stream.writableLength;
  }

  writeContinue(): void {}

  writeEarlyHints(headers: Headers): void {
    this.#makeCompatible().writeEarlyHints(headers);
  }

  writeHead(status: number, headers: Headers, withTrailers: boolean): void {
    const delegate = withTrailers ? this.#makeCompatible() : this.#delegate;
    if (delegate) {
      delegate.writeHead(status, headers);
      return;
    }
    for (const name in headers) validateHeaderName(name);
    if (!this.#isClosed) this.#stream.respond({ ':status': status, ...headers });
    this.#status = status;
  }

  discardHead(): void {
    this.#delegate?.discardHead();
  }

  flushHead(): void {
    this.#delegate?.flushHead();
  }

  write(chunk: Uint8Array, done: (error?: Error | null) => void): void {
    this.#stream.write(chunk, done);
  }

  end(last?: string | Uint8Array): void {
    this.writableEnded = true;
    if (!this.#isClosed && !this.#stream.writableEnded) this.#stream.end(last);
  }

  addTrailers(trailers: Headers): void {
    this.#delegate?.addTrailers(trailers);
  }

  abort(): void {
    destroyLater(this.#stream, new Error('the response was broken off'));
  }

  takeSocket(): Duplex {
    throw new Error('HTTP/2 cannot switch protocols');
  }
}
