import { randomUUID, type X509Certificate } from 'node:crypto';
import type { Reply } from '../../api/reply.js';
import type { Credentials, Form, Request } from '../../api/request.js';
import type { Logger } from '../../base/logging/logger.js';
import type { AccessCheck } from '../../policy/access.js';
import type { Transport } from './transport.js';

/** The two ends of a connection. */
export interface Peer {
  readonly id: number;
  readonly ssl: boolean;
  readonly port: number;
  readonly localAddress: string;
  readonly remoteAddress: string;
  readonly remotePort: number;
  /** What the client speaks, if that is not what the transport reads. */
  readonly protocol?: string | undefined;
  /** What the handshake asked for the client's certificate to be signed by, and the certificate if it is. */
  readonly clientCa?: string | undefined;
  readonly clientCertificate?: X509Certificate | undefined;
}

/** The server's settings that concern every exchange. */
export interface ExchangeOptions {
  readonly logger: Logger;
  readonly maxBodySize: number;
  /** Whether some hosts or sites have another limit. */
  readonly limitsVary: boolean;
  /** Seconds. */
  readonly clientTimeout: number;
}

/** One request and its response on the wire: what all copies of a request record share. */
export class Exchange {
  readonly transport: Transport;
  readonly peer: Peer;
  readonly options: ExchangeOptions;
  /** The response, once sending it has begun. */
  response: Reply | undefined = undefined;
  /** Bytes of its body that have been written. */
  sent = 0;
  /** A step has taken the connection over, and with it the duty to time it out. */
  abandoned = false;
  /** No further request may follow on this connection. */
  last = false;
  /** The client asks to switch protocols, and Node has let go of the socket. */
  upgradable = false;
  ended = false;
  bodyTaken = false;
  form: Promise<Form> | undefined = undefined;
  credentials: Credentials | undefined = undefined;
  personal = false;
  access: AccessCheck | undefined = undefined;
  locals: Record<string, unknown> | undefined = undefined;
  explain: Request['explain'] = undefined;
  siteLog: Request['siteLog'] = undefined;
  #id: string | undefined = undefined;
  #cleanUps: (() => unknown)[] | undefined = undefined;
  #abort: AbortController | undefined = undefined;
  #aborted = false;

  constructor(transport: Transport, peer: Peer, options: ExchangeOptions) {
    this.transport = transport;
    this.peer = peer;
    this.options = options;
  }

  get id(): string {
    this.#id ??= randomUUID();
    return this.#id;
  }

  get signal(): AbortSignal {
    this.#abort ??= new AbortController();
    if (this.#aborted) this.#abort.abort();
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
    this.#aborted = !this.transport.output.writableEnded;
    if (this.#aborted) this.#abort?.abort();
    if (this.#cleanUps) for (const cleanUp of this.#cleanUps) this.#run(cleanUp);
  }

  /** What the client got, once the exchange has ended. The status is 499 if no response began. */
  outcome(): Reply {
    const { headSent, status } = this.transport;
    // A step may write the whole response itself, even before it gets to answer `abandon`.
    return this.response ?? { status: headSent || this.abandoned ? status : 499, headers: {} };
  }

  #run(cleanUp: () => unknown): void {
    try {
      const result = cleanUp();
      if (result instanceof Promise) result.catch((error: unknown) => this.#logFailure(error));
    } catch (error) {
      this.#logFailure(error);
    }
  }

  #logFailure(err: unknown): void {
    this.options.logger.error({ err }, 'cleaning up after a request failed');
  }
}
