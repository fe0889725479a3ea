import { type Duplex, Readable } from 'node:stream';
import type { Headers, Reply, Request } from 'ozoned';
import type { Dispatcher } from 'undici';
import { endToEnd } from './headers.js';
import { tunnel } from './tunnel.js';

/** A request has failed before the first byte of its response. */
export class Unanswered extends Error {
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
  /** What has come before the reply is handed over. */
  readonly #early: Buffer[] = [];
  #body: Readable | undefined;
  /** The bytes of the body that are still to come, if its length is known. */
  #owed = Number.NaN;
  #begun = false;
  #over = false;
  #cancelled = false;

  constructor(resolve: (reply: Reply) => void, reject: (error: Error) => void, request: Request) {
    this.#resolve = resolve;
    this.#reject = reject;
    this.#request = request;
  }

  cancel(): void {
    this.#cancelled = true;
    if (!this.#over) this.#controller?.abort(new Error('the client needs no more of the response'));
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller;
    if (this.#cancelled) this.cancel();
  }

  /** The only call that tells of a response whose headers are not complete. */
  onResponseStarted(): void {
    this.#begun = true;
  }

  onRequestUpgrade(_: unknown, status: number, headers: Headers, socket: Duplex): void {
    this.#over = true;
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
    this.#owed = Number(given['content-length']);
    // A short response arrives whole in the packet that is being parsed, and then needs no stream.
    queueMicrotask(() => {
      const bodiless = this.#request.method === 'HEAD';
      const body = bodiless ? undefined : this.#over ? Buffer.concat(this.#early) : this.#stream(controller);
      this.#resolve({ status, headers: endToEnd(given), body });
    });
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    this.#owed -= chunk.length;
    if (!this.#body) this.#early.push(chunk);
    // Paused at the last byte, undici has not yet seen the body end, and fails it if the upstream then closes.
    else if (!this.#body.push(chunk) && this.#owed !== 0) controller.pause();
  }

  onResponseEnd(): void {
    this.#over = true;
    this.#body?.push(null);
  }

  onResponseError(_: unknown, error: Error): void {
    this.#over = true;
    this.#reject(this.#begun ? error : new Unanswered(error));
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
    for (const chunk of this.#early.splice(0)) body.push(chunk);
    this.#body = body.on('error', () => {});
    return body;
  }
}
