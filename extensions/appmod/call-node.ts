/**
 * Runs an application that is written for Node's `req` and `res`.
 *
 * Frameworks need Node's real HTTP/1 objects, and the chain needs a response that filters can change. So each request
 * gets a connection in memory, with Node's HTTP client at one end and a private HTTP server at the other. The client
 * sends only the framing and the body; `describeRequest` fills in the rest before the application sees it.
 */
import type { EventEmitter } from 'node:events';
import http, { type ClientRequest, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { HttpError, type Reply, type Request } from 'ozoned';
import { MemorySocket } from './memory-socket.js';
import { describeRequest, readHeaders } from './node-messages.js';
import type { NodeApp } from './recognise.js';

const MAX_RESPONSE_HEADER_BYTES = 64 * 1024;
/** How long an application has to end its side of a connection that has carried all there was. */
const LINGER_MS = 1000;
/** What an application's reads and writes fail with once its connection has been closed. */
const CLOSED_CODES = new Set<unknown>(['ECONNRESET', 'ERR_STREAM_PREMATURE_CLOSE', 'ERR_STREAM_DESTROYED']);

/** Returns the function that gets the application's response. `log` takes the failures that no response can report. */
export function nodeCaller(
  app: NodeApp,
  log: (error: unknown, request: Request) => void,
): (request: Request, url: string) => Promise<Reply> {
  const calls = new WeakMap<object, Call>();
  const server = http
    .createServer({ requireHostHeader: false })
    .on('request', (req, res) => calls.get(req.socket)?.onRequest(req, res))
    .on('upgrade', (req, socket, head) => calls.get(socket)?.dispatch('upgrade', req, socket, head));
  Object.assign(server, { httpAllowHalfOpen: true });
  return (request, url) =>
    new Promise((resolve, reject) => {
      const call = new Call({ app, request, url, resolve, reject, log: (error) => log(error, request) });
      calls.set(call.appSocket, call);
      server.emit('connection', call.appSocket);
      request.defer(() => call.close());
    });
}

interface CallOptions {
  readonly app: NodeApp;
  readonly request: Request;
  readonly url: string;
  resolve(reply: Reply): void;
  reject(error: unknown): void;
  log(error: unknown): void;
}

/** One request's way to the application and back. */
class Call {
  readonly appSocket: MemorySocket;
  readonly #ownSocket: MemorySocket;
  readonly #options: CallOptions;
  readonly #outgoing: ClientRequest;
  #res: ServerResponse | undefined;
  #response: IncomingMessage | undefined;
  #tunnelled = false;
  #closed = false;

  constructor(options: CallOptions) {
    const { app, request } = options;
    const upgrade = app.server.listenerCount('upgrade') > 0 ? request.upgrade : undefined;
    this.#options = options;
    [this.#ownSocket, this.appSocket] = MemorySocket.pair();
    this.#catchListeners(this.appSocket);
    this.#outgoing = http.request({
      createConnection: () => this.#ownSocket as Duplex as Socket,
      method: request.method === 'HEAD' ? 'HEAD' : 'GET',
      headers: upgrade ? { connection: 'upgrade', upgrade } : request.hasBody ? { 'transfer-encoding': 'chunked' } : {},
      maxHeaderSize: MAX_RESPONSE_HEADER_BYTES,
    });
    this.#outgoing.maxHeadersCount = 0;
    this.#outgoing
      .on('information', ({ statusCode, rawHeaders }) => {
        if (statusCode === 103) request.earlyHints(readHeaders(rawHeaders));
      })
      .on('response', (response) => this.#onResponse(response))
      .on('upgrade', (response, _, head) => this.#onUpgrade(response, head))
      .on('error', (cause) => {
        if (this.#response) return;
        // Closing the socket is a usual way to refuse an upgrade.
        if (upgrade && this.appSocket.destroyed) this.#abort(new HttpError(400, 'the upgrade was refused'));
        else this.#abort(new Error('the application gave no valid response', { cause }));
      });
    if (request.hasBody) this.#outgoing.flushHeaders();
    else this.#outgoing.end();
  }

  onRequest(req: IncomingMessage, res: ServerResponse): void {
    this.#res = res;
    this.#catchListeners(req);
    this.#catchListeners(res);
    if (this.#options.request.hasBody) {
      // The client is asked for its body only when the application reads. Node reads too, to discard it at the end.
      const read = req._read;
      req._read = (size) => {
        req._read = read;
        if (!res.writableEnded) this.#sendBody();
        req._read(size);
      };
    }
    if (this.#options.app.server.listenerCount('request') > 0) this.dispatch('request', req, res);
    else this.#abort(new HttpError(426));
  }

  /** Calls the listeners one by one, because `emit` would drop the promises that they return. */
  dispatch(event: 'request' | 'upgrade', req: IncomingMessage, ...rest: unknown[]): void {
    const { app, request, url } = this.#options;
    describeRequest(req, request, url);
    for (const listener of app.server.rawListeners(event)) {
      (async () => listener.call(app.server, req, ...rest))().catch((error: unknown) => this.#onException(error));
    }
  }

  /** Called when the response has been sent, or the client has left. */
  close(): void {
    if (this.appSocket.destroyed || !(this.#tunnelled || this.#response?.complete)) {
      this.#abort(new HttpError(400, 'the client has left'));
      return;
    }
    // An application may call `end` some time after its last byte, and should then see `finish`, not an abort.
    const timer = setTimeout(() => this.#disconnect(), LINGER_MS).unref();
    this.appSocket.once('close', () => clearTimeout(timer));
    this.#ownSocket.end();
  }

  #sendBody(): void {
    try {
      const body = this.#options.request.body();
      body.on('error', (error) => this.#abort(error)).pipe(this.#outgoing);
    } catch (error) {
      this.#abort(error);
    }
  }

  #onResponse(response: IncomingMessage): void {
    this.#response = response.on('error', () => {});
    this.#options.resolve({
      status: response.statusCode ?? 0,
      headers: readHeaders(response.rawHeaders),
      body: response,
      relayed: true,
      trailers: () => (response.rawTrailers.length > 0 ? readHeaders(response.rawTrailers) : undefined),
    });
  }

  #onUpgrade(response: IncomingMessage, head: Buffer): void {
    const own = this.#ownSocket;
    this.#response = response;
    if (head.length > 0) own.unshift(head);
    const upgrade = (client: Duplex, headerLines: string[]): void => {
      this.#tunnelled = true;
      const lines = ['connection: upgrade', `upgrade: ${response.headers.upgrade}`, ...headerLines];
      client.write(`HTTP/1.1 101 Switching Protocols\r\n${lines.join('\r\n')}\r\n\r\n`, 'latin1');
      client.pipe(own).pipe(client);
      const closeClient = (): void => {
        if (this.appSocket.destroyed && (own.readableEnded || own.destroyed)) client.end(() => client.destroy());
      };
      own.on('end', closeClient).on('close', closeClient);
      this.appSocket.on('close', closeClient);
      closeClient();
    };
    this.#options.resolve({ status: 101, headers: readHeaders(response.rawHeaders), upgrade });
  }

  /** An exception in a listener, such as `JSON.parse` at the end of a body, would otherwise end the worker. */
  #catchListeners(emitter: EventEmitter): void {
    const { emit } = emitter;
    emitter.emit = (...args: Parameters<EventEmitter['emit']>): boolean => {
      try {
        return emit.apply(emitter, args);
      } catch (error) {
        this.#onException(error);
        return true;
      }
    };
  }

  #onException(error: unknown): void {
    const { log } = this.#options;
    if (this.#closed) {
      if (!CLOSED_CODES.has((error as { code?: unknown } | undefined)?.code)) log(error);
    } else if (this.#res?.writableEnded) log(error);
    else {
      if (this.#response?.complete) log(error);
      this.#abort(error);
    }
  }

  /** Fails the response with `error`, unless it is complete. The application sees its client leave. */
  #abort(error: unknown): void {
    this.#options.reject(error);
    if (!this.#response?.complete) this.#response?.destroy(error as Error);
    this.#disconnect();
  }

  #disconnect(): void {
    this.#closed = true;
    this.appSocket.destroy();
    this.#ownSocket.destroy();
  }
}
