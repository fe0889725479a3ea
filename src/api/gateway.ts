import type { Reply } from './reply.js';
import type { Request } from './request.js';
import type { ServerContext } from './server-context.js';

/** A script that exists, and how a request's path divides around it. */
export interface Script {
  readonly file: string;
  /** The document root. */
  readonly root: string;
  /** The script's own path and what follows it, both decoded. */
  readonly name: string;
  readonly pathInfo: string;
}

/** Has the server at `address` run a script. Rejects with an `HttpError`. A local redirect comes back as a 302. */
export type Gateway = (request: Request, script: Script, address: string, context: ServerContext) => Promise<Reply>;

/**
 * Passes a request or a WebSocket to an untrusted server on a Unix socket, over a connection of its own, which has been
 * made by the time that the promise settles. `label` names the socket in errors. Early hints and trailers are dropped.
 */
export type Relay = (
  request: Request,
  to: { readonly socketPath: string; readonly label: string; readonly target: string },
  context: ServerContext,
) => Promise<Reply>;

declare module './server-context.js' {
  interface Provisions {
    /** By protocol, such as `fastcgi`. */
    gateways: Gateway;
    /** By protocol, such as `http`. */
    relays: Relay;
  }
}
