import type { IncomingHttpHeaders } from 'node:http';
import type { Duplex, Readable } from 'node:stream';
import type { Headers } from '../../api/reply.js';
import type { Raw } from '../../api/request.js';

/** Where a response's body is written. */
export interface Output {
  readonly writableLength: number;
  readonly writableEnded: boolean;
  write(chunk: Uint8Array, done: (error?: Error | null) => void): unknown;
  end(last?: string | Uint8Array): unknown;
}

/** All that the server needs from the protocol to read one request and write its response. */
export interface Transport {
  readonly method: string;
  readonly target: string;
  /** `1.0`, `1.1` or `2.0`. */
  readonly version: string;
  /** Without pseudo-headers; HTTP/2's `:authority` is `host`. */
  readonly headers: IncomingHttpHeaders;
  /** Names and values in turn, as they were sent. */
  readonly rawHeaders: readonly string[];

  readonly input: Readable;
  /** Whether a body follows although no header gives its length. */
  readonly hasUnsizedBody: boolean;
  /** Whether the whole request has arrived. */
  readonly complete: boolean;
  /** Whether the client has cancelled the request. */
  readonly cancelled: boolean;

  readonly output: Output;
  readonly headSent: boolean;
  /** The status of the head that was written, here or through `raw`. */
  readonly status: number;
  writeContinue(): void;
  /** Throws if a header is invalid. */
  writeEarlyHints(headers: Headers): void;
  /** Throws if a header is invalid. Another head can then be written after `discardHead`. */
  writeHead(status: number, headers: Headers, withTrailers: boolean): void;
  discardHead(): void;
  /** Sends the head without waiting for the first bytes of the body. */
  flushHead(): void;
  /** Call it before ending the output. HTTP/1.1 sends trailers only after a chunked body. */
  addTrailers(trailers: Headers): void;
  /** Ends the response so that the client can tell that it is incomplete. */
  abort(): void;
  /** Gives up the connection, for a response with status 101. */
  takeSocket(): Duplex;

  /** Node's own objects, for extensions. */
  readonly raw: Raw;
}
