import { Agent, buildConnector, type Dispatcher } from 'undici';

/** The connections to upstreams that one certificate authority vouches for. */
export class Upstreams {
  readonly pooled: Dispatcher;
  /** Opens a new connection for each request. */
  readonly fresh: Dispatcher;
  readonly #staleErrors = new WeakSet<Error>();

  constructor(timeoutSeconds: number, ca: string | undefined) {
    const timeout = Math.ceil(timeoutSeconds * 1000);
    const connector = buildConnector({ timeout, ...(ca && { ca }) });
    const connect: buildConnector.connector = (options, done) =>
      // The certificate must be the destination's, whatever `Host` says.
      connector({ ...options, servername: '' }, (...result) => {
        const [, socket] = result;
        socket?.on('error', (error) => socket.bytesRead > 0 && this.#staleErrors.add(error));
        done(...result);
      });
    const options = { connect, headersTimeout: timeout, bodyTimeout: timeout };
    this.pooled = new Agent(options);
    this.fresh = new Agent({ ...options, pipelining: 0 });
  }

  /** Whether a request failed because the upstream had closed a connection that was kept for reuse. */
  wasStale(error: Error & { code?: string }): boolean {
    return this.#staleErrors.has(error) && ['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'].includes(error.code ?? '');
  }

  async close(): Promise<void> {
    await Promise.all([this.pooled.destroy(), this.fresh.destroy()]);
  }
}
