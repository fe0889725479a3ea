/** HTTP/2 to an upstream: one session for each address, with a stream for each request. */
import http2, { type ClientHttp2Session, type ClientHttp2Stream, type IncomingHttpHeaders } from 'node:http2';
import { PassThrough } from 'node:stream';
import type { Headers, Reply } from 'ozoned';
import { endToEnd, passEarlyHints } from './headers.js';
import {
  bodyError,
  type Client,
  type ConnectOptions,
  MAX_HEAD_BYTES,
  type Outgoing,
  timeoutError,
  UpstreamError,
} from './outgoing.js';

const { NGHTTP2_CANCEL, NGHTTP2_FLAG_END_STREAM, NGHTTP2_NO_ERROR, NGHTTP2_REFUSED_STREAM } = http2.constants;
const IDLE_MS = 60_000;
const WINDOW_BYTES = 1024 * 1024;
const GRPC_RESULT = /^grpc-(status|message|status-details-bin)$/;

export class Http2Client implements Client {
  readonly #options: ConnectOptions;
  readonly #current = new Map<string, Promise<ClientHttp2Session>>();
  readonly #open = new Set<ClientHttp2Session>();

  constructor(options: ConnectOptions) {
    this.#options = options;
  }

  async send(outgoing: Outgoing): Promise<Reply> {
    const { request, address, method, target, headers, body } = outgoing;
    const session = await this.#sessionFor(address.origin).catch((error: Error) => {
      throw new UpstreamError('unsent', error);
    });
    request.signal.throwIfAborted();
    const { host = new URL(address.origin).host, ...others } = headers;
    const head = { ...others, ':method': method, ':path': target, ':authority': String(host) };
    // Cancelling through a signal resets the stream. `close` would first end its body, which would then look complete.
    const cancel = new AbortController();
    request.defer(() => cancel.abort());
    const stream = session.request(head, { endStream: !body, signal: cancel.signal });
    return new Promise((resolve, reject) => relay(stream, outgoing, this.#options, resolve, reject));
  }

  close(): void {
    for (const session of this.#open) session.destroy();
  }

  async #sessionFor(origin: string): Promise<ClientHttp2Session> {
    const known = this.#current.get(origin);
    const session = await (known ?? this.#connect(origin));
    if (!session.closed && !session.destroyed) return session;
    if (!known) throw new Error('it closed the connection');
    if (this.#current.get(origin) === known) this.#current.delete(origin);
    return this.#sessionFor(origin);
  }

  #connect(origin: string): Promise<ClientHttp2Session> {
    const { ca, servername, timeoutMs } = this.#options;
    const connecting = new Promise<ClientHttp2Session>((resolve, reject) => {
      const settings = { enablePush: false, initialWindowSize: WINDOW_BYTES, maxHeaderListSize: MAX_HEAD_BYTES };
      const session = http2.connect(origin, {
        ca,
        ...(servername && { servername }),
        settings,
        maxHeaderListPairs: 2000,
        maxSessionMemory: 256,
      });
      const timer = setTimeout(() => session.destroy(timeoutError(this.#options)), timeoutMs);
      this.#open.add(session);
      session.on('error', reject).setTimeout(IDLE_MS, () => session.close());
      // Until the peer's settings come, it may not speak HTTP/2 at all, and then has seen no request.
      session.once('remoteSettings', () => {
        clearTimeout(timer);
        session.setLocalWindowSize(4 * WINDOW_BYTES);
        resolve(session);
      });
      session.once('close', () => {
        clearTimeout(timer);
        this.#open.delete(session);
        if (this.#current.get(origin) === connecting) this.#current.delete(origin);
        reject(new Error('it closed the connection; does it speak HTTP/2?'));
      });
    });
    this.#current.set(origin, connecting);
    return connecting;
  }
}

function relay(
  stream: ClientHttp2Stream,
  { request, address, method, body }: Outgoing,
  options: ConnectOptions,
  resolve: (reply: Reply) => void,
  reject: (error: Error) => void,
): void {
  const stopBody = body?.sendTo(stream, () => stream.end());
  const output = new PassThrough().on('error', () => {});
  let trailers: Headers | undefined;
  const { session } = stream;
  const fail = (error: Error & { code?: string }): void => {
    stopBody?.();
    const stage = session?.destroyed && error.code !== 'ETIMEDOUT' ? 'dropped' : 'taken';
    reject(new UpstreamError(stream.rstCode === NGHTTP2_REFUSED_STREAM ? 'unsent' : stage, error));
    if (!output.writableEnded) output.destroy(bodyError(address, error));
  };

  stream.setTimeout(options.timeoutMs);
  stream.on('timeout', () => {
    if (body?.awaitsClient || output.readableLength > 0) stream.setTimeout(options.timeoutMs);
    else stream.destroy(timeoutError(options));
  });
  stream.on('headers', (given) => passEarlyHints(request, Number(given[':status']), fieldsOf(given)));
  stream.on('trailers', (given) => {
    trailers = endToEnd(fieldsOf(given));
  });
  stream.on('response', (given, flags) => {
    const status = Number(given[':status']);
    if (status > 599) {
      stream.destroy(new Error(`${status} is not a status`));
      return;
    }
    let headers = endToEnd(fieldsOf(given));
    // gRPC may put a call's result in the headers of an empty response. Passed on with a body, it must be in trailers.
    if (flags & NGHTTP2_FLAG_END_STREAM && headers['grpc-status']) {
      trailers = endToEnd(headers, /^content-(type|length)$/);
      headers = endToEnd(headers, GRPC_RESULT);
    }
    stream.pipe(output, { end: false });
    resolve({
      status,
      headers,
      body: method === 'HEAD' ? undefined : output,
      trailers: () => trailers,
      relayed: true,
    });
  });
  // Node ends the readable side of a stream that was reset, too.
  stream.on('end', () => {
    if (!stream.rstCode || stream.rstCode === NGHTTP2_NO_ERROR) output.end();
  });
  stream.on('error', fail);
  stream.on('close', () =>
    fail(new Error(stream.rstCode === NGHTTP2_CANCEL ? 'it cancelled the request' : 'it closed the stream')),
  );
}

function fieldsOf(given: IncomingHttpHeaders): Headers {
  return Object.fromEntries(Object.entries(given).filter(([name]) => !name.startsWith(':')));
}
