import { type Duplex, Readable } from 'node:stream';
import type { Headers, Reply, Request } from 'ozoned';
import type { Dispatcher } from 'undici';
import { endToEnd } from './headers.js';

/** A request has failed before the first byte of its response. */
export class NoResponseError extends Error {
  declare readonly cause: Error;

  constructor(cause: Error) {
    super(cause.message, { cause });
  }
}

/** Sends one request upstream. Resolves when the response begins; its body then flows as fast as it is read. */
export function relay(dispatcher: Dispatcher, options: Dispatcher.DispatchOptions, request: Request): Promise<Reply> {
  return new Promise((resolve, reject) => {
    const relayed = new Relay(resolve, reject, request);
    dispatcher.dispatch(options, relayed);
    request.defer(() => relayed.cancel());
  });
}

class Relay implements Dispatcher.DispatchHandler {
  readonly #resolve: (reply: Reply) => void;
  readonly #reject: (error: Error) => void;
  readonly #request: Request;
  #controller: Dispatcher.DispatchController | undefined;
  /** Chunks that arrive before the response is resolved. */
  readonly #buffered: Buffer[] = [];
  #body: Readable | undefined;
  /** The bytes of the body that are still to come, if its length is known. */
  #remaining = Number.NaN;
  #responseStarted = false;
  #finished = false;
  #cancelled = false;

  constructor(resolve: (reply: Reply) => void, reject: (error: Error) => void, request: Request) {
    this.#resolve = resolve;
    this.#reject = reject;
    this.#request = request;
  }

  cancel(): void {
    this.#cancelled = true;
    if (!this.#finished) this.#controller?.abort(new Error('the client needs no more of the response'));
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller;
    if (this.#cancelled) this.cancel();
  }

  /** Called at the first byte of a response, so also for one whose headers never complete. */
  onResponseStarted(): void {
    this.#responseStarted = true;
  }

  onRequestUpgrade(_: unknown, status: number, headers: Headers, socket: Duplex): void {
    this.#finished = true;
    socket.on('error', () => {});
    this.#request.defer(() => socket.destroy());
    this.#resolve({ status, headers: endToEnd(headers), upgrade: (client, lines) => tunnel(client, lines, socket) });
  }

  onResponseStart(controller: Dispatcher.DispatchController, status: number, given: Headers): void {
    if (status < 200) return;
    if (status > 599) {
      controller.abort(new Error(`${status} is not a status`));
      return;
    }
    this.#remaining = Number(given['content-length']);
    // A short response arrives whole in the packet that is being parsed, and then needs no stream.
    queueMicrotask(() => {
      let body: Buffer | Readable | undefined;
      if (this.#request.method !== 'HEAD') {
        body = this.#finished ? Buffer.concat(this.#buffered) : this.#stream(controller);
      }
      this.#resolve({ status, headers: endToEnd(given), body });
    });
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    this.#remaining -= chunk.length;
    if (!this.#body) this.#buffered.push(chunk);
    // Back-pressure, except at the last byte: paused there, undici would fail the body if the upstream closed.
    else if (!this.#body.push(chunk) && this.#remaining !== 0) controller.pause();
  }

  onResponseEnd(): void {
    this.#finished = true;
    this.#body?.push(null);
  }

  onResponseError(_: unknown, error: Error): void {
    this.#finished = true;
    this.#reject(this.#responseStarted ? error : new NoResponseError(error));
    this.#body?.destroy(error);
  }

  #stream(controller: Dispatcher.DispatchController): Readable {
    const body = new Readable({
      highWaterMark: 64 * 1024,
      read: () => controller.resume(),
      destroy: (error, done) => {
        this.cancel();
        done(error);
      },
    });
    for (const chunk of this.#buffered.splice(0)) body.push(chunk);
    this.#body = body.on('error', () => {});
    return body;
  }
}

/** How long one side may stay open after the other has closed. */
const HALF_OPEN_MS = 5000;

/** Completes the client's WebSocket handshake, then copies bytes both ways until either side leaves. */
function tunnel(client: Duplex, headerLines: readonly string[], upstream: Duplex): void {
  const head = ['HTTP/1.1 101 Switching Protocols', 'connection: Upgrade', 'upgrade: websocket', ...headerLines];
  client.write(`${head.join('\r\n')}\r\n\r\n`, 'latin1');
  client.pipe(upstream).pipe(client);
  const closeSoon = (): void => {
    setTimeout(() => client.destroy(), HALF_OPEN_MS).unref();
  };
  client.once('end', closeSoon);
  const onUpstreamGone = (): void => {
    client.end();
    closeSoon();
  };
  if (upstream.destroyed) onUpstreamGone();
  else upstream.once('close', onUpstreamGone);
}
