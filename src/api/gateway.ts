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

declare module './server-context.js' {
  interface Provisions {
    /** By protocol, such as `fastcgi`. */
    gateways: Gateway;
  }
}
