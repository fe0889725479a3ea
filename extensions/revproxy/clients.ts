import type { Reply } from 'ozoned';
import { Http2Client } from './http2-client.js';
import { NodeClient } from './node-client.js';
import { type Client, type ConnectOptions, type Outgoing, UpstreamError } from './outgoing.js';
import { UndiciClient } from './undici-client.js';

/**
 * Sends each request through the client that suits it. None of the three can do another's job:
 *
 * - `Http2Client` is the only one for `h2c://` and gRPC, which need HTTP/2 with trailers and streams in both directions.
 * - `NodeClient` does all of HTTP/1.1: uploads that are answered early, `Expect`, trailers, upgrades, and the pinned
 *   connections of NTLM. undici handles these only in part, and refuses a `100 Continue` that it did not ask for.
 * - `UndiciClient` is there for speed alone. It takes the plain GET and HEAD, which are most requests, at less processor
 *   time than Node's client. Remove it if the proxy's figures in `npm run bench` stay level without it.
 */
export class Clients implements Client {
  /** Absent for a pinned connection, which must carry requests of every kind. */
  readonly #undici: UndiciClient | undefined;
  readonly #node: NodeClient;
  readonly #http2: Http2Client;
  /** Upstreams that have sent `100 Continue` unasked, which undici refuses. */
  readonly #sendContinue = new Set<string>();

  constructor(options: ConnectOptions) {
    this.#undici = options.pinned ? undefined : new UndiciClient(options);
    this.#node = new NodeClient(options);
    this.#http2 = new Http2Client(options);
  }

  send(outgoing: Outgoing): Promise<Reply> {
    const { address, method, headers, upgrade, body } = outgoing;
    const isSecureGrpc =
      address.origin.startsWith('https:') && /^application\/grpc(\+|;|$)/.test(String(headers['content-type']));
    if (address.h2c || isSecureGrpc) return this.#http2.send(outgoing);
    const reads = method === 'GET' || method === 'HEAD';
    if (!this.#undici || !reads || body || upgrade || this.#sendContinue.has(address.label))
      return this.#node.send(outgoing);
    return this.#undici.send(outgoing).catch((error: unknown) => {
      if (!(error instanceof UpstreamError && error.message === 'bad response')) throw error;
      if (this.#sendContinue.size < 1000) this.#sendContinue.add(address.label);
      return this.#node.send(outgoing);
    });
  }

  async close(): Promise<void> {
    this.#node.close();
    this.#http2.close();
    await this.#undici?.close();
  }
}
