import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { Readable, Writable } from 'node:stream';
import { type Headers, toHeaders } from '../api/reply.js';
import type { Request } from '../api/request.js';
import type { Tracer } from '../chain/origin.js';
import { Exchange } from './exchange/exchange.js';
import { NodeTransport } from './exchange/node-transport.js';
import { respond, type Service } from './respond.js';

/** A request that reaches the chain without a socket. */
export interface Injection {
  /** A path with its query, or an absolute URL, which also sets the host, the port and `ssl`. */
  readonly url: string;
  readonly method?: string | undefined;
  readonly headers?: Readonly<Record<string, string>> | undefined;
  readonly body?: string | Uint8Array | Readable | undefined;
  /** By default `127.0.0.1`. */
  readonly remoteAddress?: string | undefined;
  /** Aborting it is the client leaving. */
  readonly signal?: AbortSignal | undefined;
}

export interface Injected {
  readonly status: number;
  readonly headers: Headers;
  /** The body as UTF-8 text. */
  readonly body: string;
  readonly bytes: Buffer;
}

interface InjectOptions {
  /** The port that a request without an absolute URL comes in on. */
  readonly port: number;
  /** Whether that port is one for HTTPS. */
  readonly ssl?: boolean;
  readonly tracer?: Tracer & { explain: NonNullable<Exchange['explain']> };
}

let injections = 0;

/** Rejects if the response is broken off, as a client would see it. */
export function inject(service: Service, injection: Injection, options: InjectOptions): Promise<Injected> {
  const { port, tracer } = options;
  const [, scheme, authority, target = injection.url] = /^(https?):\/\/([^/?#]+)([^#]*)/i.exec(injection.url) ?? [];
  const ssl = scheme ? scheme.toLowerCase() === 'https' : (options.ssl ?? false);
  const peer = {
    id: --injections,
    ssl,
    port: authority ? Number(/:(\d+)$/.exec(authority)?.[1] ?? (ssl ? 443 : 80)) : port,
    localAddress: '127.0.0.1',
    remoteAddress: injection.remoteAddress ?? '127.0.0.1',
    remotePort: 0,
  };
  const req = incoming(injection, authority && !target.startsWith('/') ? `/${target}` : target, authority);
  const res = new Recorder();
  const exchange = new Exchange(new NodeTransport(req, res as Writable as ServerResponse), peer, service);
  exchange.explain = tracer && ((why, options) => tracer.explain(why, options));

  return new Promise((resolve, reject) => {
    const { signal } = injection;
    signal?.throwIfAborted();
    const leave = (): unknown => res.destroy();
    signal?.addEventListener('abort', leave);
    res.on('close', () => {
      signal?.removeEventListener('abort', leave);
      exchange.end();
      const bytes = Buffer.concat(res.chunks);
      if (res.writableFinished) resolve({ status: res.statusCode, headers: res.headers, body: String(bytes), bytes });
      else reject(new Error('the connection was closed before the response was complete'));
    });
    respond(service, exchange, tracer);
  });
}

/** A transport for a request without a body, whose response goes nowhere. */
export function detachedTransport({ method, target, headers }: Request): NodeTransport {
  const req = Object.assign(incoming({ url: target, method }, target), { url: target, headers });
  const res = new Recorder().on('error', () => {});
  return new NodeTransport(req, res as Writable as ServerResponse);
}

function incoming(
  { method = 'GET', headers: given, body }: Injection,
  target: string,
  host = 'localhost',
): IncomingMessage {
  const headers: IncomingHttpHeaders = { host, ...toHeaders(given) };
  if (body instanceof Readable) {
    if (!headers['content-length']) headers['transfer-encoding'] = 'chunked';
  } else if (body !== undefined) headers['content-length'] ??= String(Buffer.byteLength(body));
  const stream =
    body instanceof Readable
      ? body
      : new Readable({
          read() {
            if (body?.length) this.push(body);
            this.push(null);
          },
        });
  const url = Buffer.from(target).toString('latin1');
  const head = { method: method.toUpperCase(), url, headers, rawHeaders: [], httpVersion: '1.1', httpVersionMajor: 1 };
  return Object.assign(stream, head) as Readable as IncomingMessage;
}

/** As much of a `ServerResponse` as it takes to write one. */
class Recorder extends Writable {
  readonly chunks: Buffer[] = [];
  readonly headers: Headers = {};
  statusCode = 200;
  headersSent = false;

  writeHead(status: number, headers?: Headers): this {
    for (const [name, value] of Object.entries(toHeaders(headers))) this.setHeader(name, value ?? '');
    this.statusCode = status;
    this.headersSent = true;
    return this;
  }

  setHeader(name: string, value: string | string[]): this {
    validateHeaderName(name);
    validateHeaderValue(name, String(value));
    this.headers[name.toLowerCase()] = value;
    return this;
  }

  getHeaderNames(): string[] {
    return Object.keys(this.headers);
  }

  removeHeader(name: string): void {
    delete this.headers[name];
  }

  flushHeaders(): void {}

  addTrailers(): void {}

  writeContinue(): void {}

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    // The writer may fill the same buffer again.
    this.chunks.push(Buffer.from(chunk));
    done();
  }
}
