/** HTTP/1.1 through undici, for requests without a body. It takes less processor time than Node's own client. */
import { Readable } from 'node:stream';
import type { Headers, Reply } from 'ozoned';
import { Agent, buildConnector, type Dispatcher } from 'undici';
import { endToEnd, passEarlyHints, responseHeaders } from './headers.js';
import {
  bodyError,
  type Client,
  type ConnectOptions,
  MAX_HEAD_BYTES,
  type Outgoing,
  type Stage,
  timeoutError,
  UpstreamError,
} from './outgoing.js';

const HANG_UPS = new Set(['UND_ERR_SOCKET', 'ECONNRESET', 'UPSTREAM_RESET', 'EPIPE']);
const TIMEOUTS = new Set(['UND_ERR_CONNECT_TIMEOUT', 'UND_ERR_HEADERS_TIMEOUT', 'UND_ERR_BODY_TIMEOUT']);

/** Errors of connections over which the upstream had sent something before it hung up. */
const hangUpsAfterUse = new WeakSet<Error>();

export class UndiciClient implements Client {
  readonly #options: ConnectOptions;
  /** By the path of their Unix socket, or `''` for TCP. */
  readonly #agents = new Map<string, { pooled: Dispatcher; fresh: Dispatcher }>();

  constructor(options: ConnectOptions) {
    this.#options = options;
  }

  send(outgoing: Outgoing): Promise<Reply> {
    const { request, method, target, headers, fresh } = outgoing;
    const { origin, socketPath = '' } = outgoing.address;
    const agents = this.#agents.get(socketPath) ?? this.#createAgents(socketPath);
    // Undici reconnects whenever `servername` differs, and by default takes it from `Host`. The connector sets the real one.
    const options = { origin, path: target, method, headers, servername: 'upstream' };
    return new Promise((resolve, reject) => {
      const relay = new Relay(resolve, reject, outgoing, this.#options);
      (fresh ? agents.fresh : agents.pooled).dispatch(options, relay);
      request.defer(() => relay.cancel());
    });
  }

  async close(): Promise<void> {
    await Promise.all([...this.#agents.values()].flatMap(({ pooled, fresh }) => [pooled.destroy(), fresh.destroy()]));
  }

  #createAgents(socketPath: string): { pooled: Dispatcher; fresh: Dispatcher } {
    const { timeoutMs: timeout, ca, servername = '' } = this.#options;
    const connector = buildConnector({ timeout, ...(ca && { ca }), ...(socketPath && { socketPath }) });
    const connect: buildConnector.connector = (options, done) =>
      connector({ ...options, servername }, (...result) => {
        const [, socket] = result;
        // This listener comes before undici's own.
        socket?.on('error', (error: Error & { code?: string }) => {
          if (socket.bytesRead > 0 && HANG_UPS.has(error.code ?? '')) hangUpsAfterUse.add(error);
          // Under that code, undici takes a reset for the proper end of a body that has no length.
          if (error.code === 'ECONNRESET') error.code = 'UPSTREAM_RESET';
        });
        done(...result);
      });
    const options = { connect, headersTimeout: timeout, bodyTimeout: timeout, maxHeaderSize: MAX_HEAD_BYTES };
    const agents = { pooled: new Agent(options), fresh: new Agent({ ...options, pipelining: 0 }) };
    this.#agents.set(socketPath, agents);
    return agents;
  }
}

class Relay implements Dispatcher.DispatchHandler {
  readonly #resolve: (reply: Reply) => void;
  readonly #reject: (error: Error) => void;
  readonly #outgoing: Outgoing;
  readonly #options: ConnectOptions;
  #trailers: Headers | undefined;
  #controller: Dispatcher.DispatchController | undefined;
  /** Chunks that arrive before the response is resolved. */
  readonly #buffered: Buffer[] = [];
  #body: Readable | undefined;
  /** The bytes of the body that are still to come, if its length is known. */
  #remaining = Number.NaN;
  #responseStarted = false;
  #finished = false;
  #cancelled = false;

  constructor(
    resolve: (reply: Reply) => void,
    reject: (error: Error) => void,
    outgoing: Outgoing,
    options: ConnectOptions,
  ) {
    this.#resolve = resolve;
    this.#reject = reject;
    this.#outgoing = outgoing;
    this.#options = options;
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

  onResponseStart(controller: Dispatcher.DispatchController, status: number, given: Headers): void {
    if (status < 200) {
      passEarlyHints(this.#outgoing.request, status, given);
      return;
    }
    if (status > 599) {
      controller.abort(new Error(`${status} is not a status`));
      return;
    }
    this.#remaining = Number(given['content-length']);
    // A short response arrives whole in the packet that is being parsed, and then needs no stream.
    queueMicrotask(() => {
      let body: Buffer | Readable | undefined;
      if (this.#outgoing.method !== 'HEAD') {
        body = this.#finished && !this.#trailers ? Buffer.concat(this.#buffered) : this.#stream(controller);
      }
      this.#resolve({ status, headers: responseHeaders(given), body, trailers: () => this.#trailers, relayed: true });
    });
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    this.#remaining -= chunk.length;
    if (!this.#body) this.#buffered.push(chunk);
    // Back-pressure, except at the last byte: paused there, undici would fail the body if the upstream closed.
    else if (!this.#body.push(chunk) && this.#remaining !== 0) controller.pause();
  }

  onResponseEnd(_: unknown, trailers: Headers): void {
    if (Object.keys(trailers).length > 0) this.#trailers = endToEnd(trailers);
    this.#finished = true;
    this.#body?.push(null);
  }

  onResponseError(_: unknown, given: Error & { code?: string }): void {
    this.#finished = true;
    const error = this.#inOwnWords(given);
    this.#reject(new UpstreamError(this.#stageOf(given), error));
    this.#body?.destroy(bodyError(this.#outgoing.address, error));
  }

  #inOwnWords(error: Error & { code?: string }): Error {
    if (TIMEOUTS.has(error.code ?? '')) return timeoutError(this.#options);
    // Undici blames the body for any error in a head that has a length, such as a second one.
    const isInHead = error.code === 'UND_ERR_RES_CONTENT_LENGTH_MISMATCH' && Number.isNaN(this.#remaining);
    return isInHead ? new Error('its headers are malformed, or repeat Content-Length') : error;
  }

  #stageOf(error: Error & { code?: string }): Stage {
    if (!this.#controller) return 'unsent';
    if (this.#responseStarted || !HANG_UPS.has(error.code ?? '')) return 'taken';
    return hangUpsAfterUse.has(error) ? 'stale' : 'dropped';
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
    if (this.#finished) body.push(null);
    this.#body = body.on('error', () => {});
    return body;
  }
}
