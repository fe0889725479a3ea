import { Agent, buildConnector, type Dispatcher } from 'undici';

type SocketError = Error & { code?: string };

const HANG_UPS = new Set(['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE']);

/** The connection pools for upstreams that are verified against one certificate authority. */
export class Upstreams {
  readonly pooled: Dispatcher;
  /** Opens a new connection for each request. */
  readonly fresh: Dispatcher;
  readonly #hangUps = new WeakSet<Error>();

  constructor(timeoutSeconds: number, ca: string | undefined) {
    const timeout = Math.ceil(timeoutSeconds * 1000);
    const connector = buildConnector({ timeout, ...(ca && { ca }) });
    const connect: buildConnector.connector = (options, done) =>
      // The certificate must be the destination's, whatever `Host` says.
      connector({ ...options, servername: '' }, (...result) => {
        const [, socket] = result;
        // This listener comes before undici's own.
        socket?.on('error', (error: SocketError) => {
          if (socket.bytesRead > 0 && HANG_UPS.has(error.code ?? '')) this.#hangUps.add(error);
          // Under that code, undici takes a reset for the proper end of a body that has no length.
          if (error.code === 'ECONNRESET') error.code = 'UPSTREAM_RESET';
        });
        done(...result);
      });
    const options = { connect, headersTimeout: timeout, bodyTimeout: timeout };
    this.pooled = new Agent(options);
    this.fresh = new Agent({ ...options, pipelining: 0 });
  }

  /** Whether an error is the upstream hanging up on a connection over which it had sent something. */
  isStaleConnection(error: Error): boolean {
    return this.#hangUps.has(error);
  }

  async close(): Promise<void> {
    await Promise.all([this.pooled.destroy(), this.fresh.destroy()]);
  }
}
