import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Credentials, Form } from '../api/request.js';
import type { Guarded } from '../files/file-guard.js';
import type { Service } from '../pipeline/respond.js';
import { resetUnlessClosing } from './reset.js';

/** The two ends of a connection. */
export interface Peer {
  readonly id: number;
  readonly ssl: boolean;
  readonly port: number;
  readonly localAddress: string;
  readonly remoteAddress: string;
  readonly remotePort: number;
}

/**
 * One request and its response on the wire: what all copies of a request record share. HTTP/2's compatibility objects
 * stand in for `req` and `res` as they are.
 */
export class Exchange {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly peer: Peer;
  readonly service: Service;
  /** Bytes of the body that have been handed to `res`. */
  sent = 0;
  /** A step has taken the connection over, and with it the duty to time it out. */
  abandoned = false;
  /** No further request may follow on this connection. */
  last = false;
  /** The client asks to switch to WebSocket, and Node has let go of the socket. */
  upgradable = false;
  ended = false;
  bodyTaken = false;
  form: Promise<Form> | undefined = undefined;
  credentials: Credentials | undefined = undefined;
  personal = false;
  fileGuards: Guarded['fileGuards'] = undefined;
  locals: Record<string, unknown> | undefined = undefined;
  explain: ((why: string) => void) | undefined = undefined;
  #cleanUps: (() => unknown)[] | undefined = undefined;
  #abort: AbortController | undefined = undefined;
  #left = false;

  constructor(req: IncomingMessage, res: ServerResponse, peer: Peer, service: Service) {
    this.req = req;
    this.res = res;
    this.peer = peer;
    this.service = service;
  }

  get signal(): AbortSignal {
    this.#abort ??= new AbortController();
    if (this.#left) this.#abort.abort();
    return this.#abort.signal;
  }

  defer(cleanUp: () => unknown): void {
    if (this.ended) this.#run(cleanUp);
    else if (this.#cleanUps) this.#cleanUps.push(cleanUp);
    else this.#cleanUps = [cleanUp];
  }

  /** Called when the response has been sent, or never will be. */
  end(): void {
    if (this.ended) return;
    this.ended = true;
    this.#left = !this.res.writableEnded;
    if (this.#left) this.#abort?.abort();
    if (this.#cleanUps) for (const cleanUp of this.#cleanUps) this.#run(cleanUp);
  }

  /** Ends the response so that the client can tell that it is incomplete. */
  breakOff(): void {
    const { req, res } = this;
    // An HTTP/1.0 body ends where the connection does, so an orderly close would pass for success.
    if (req.httpVersion === '1.0' && !this.peer.ssl && this.peer.port > 0) resetUnlessClosing(req.socket);
    res.destroy(req.httpVersionMajor === 2 ? new Error('the response was broken off') : undefined);
  }

  #run(cleanUp: () => unknown): void {
    try {
      const result = cleanUp();
      if (result instanceof Promise) result.catch((error: unknown) => this.#complain(error));
    } catch (error) {
      this.#complain(error);
    }
  }

  #complain(err: unknown): void {
    this.service.program.context.logger.error({ err }, 'cleaning up after a request failed');
  }
}
