import type { Logger } from '../base/logging/logger.js';
import type { Awaitable } from '../base/timing/awaitable.js';
import type { Answer } from './answer.js';
import type { Request } from './request.js';

/** What can be provided at each point. Each point's owner declares it by augmenting this interface, as an extension can. */
// biome-ignore lint/suspicious/noEmptyInterface: it is filled by augmentation
export interface Provisions {}

/** The server-wide settings that concern extensions. */
export interface ServerInfo {
  /** `<datadir>`, as an absolute path. */
  readonly dataDir: string | undefined;
  /** `<servertimeout>`: how many seconds an upstream may stay silent. It always fits a timer: none is 23 days. */
  readonly upstreamTimeout: number;
  /** How many processes serve this configuration. */
  readonly workers: number;
  /** The ports as the configuration gives them. A Unix socket has the number 0. */
  readonly ports: readonly { readonly ssl: boolean; readonly number: number }[];
}

/** What `runInBackground` runs. */
export interface BackgroundRun {
  /** Answers for the copy of the request as a step does, usually with a `sub-result`. */
  readonly handle: (copy: Request) => Awaitable<Answer>;
  /** The error so far, by default 404. */
  readonly status?: number;
  /** The seconds that the run may take, if more than `<servertimeout>`. */
  readonly timeout?: number;
}

/** The context that an extension gets wherever the server calls it. */
export interface ServerContext {
  readonly server: ServerInfo;
  readonly logger: Logger;
  /**
   * Calls `create` once for this server and returns that value ever after. Keep state here, not in a module's
   * variables, which all servers of a process share.
   *
   * @example
   * const counter = () => ({ hits: 0 });
   * context.shared(counter).hits += 1;
   */
  shared<T>(create: () => T): T;
  /**
   * Runs an extension's command in every worker of this generation, this one too, and returns the results of those that
   * answer in time. The results must survive `structuredClone`.
   *
   * @example
   * const counts = await context.broadcast('counter:read');
   */
  broadcast(command: string, ...args: string[]): Promise<unknown[]>;
  /**
   * Runs steps for a copy of a request without a body. The copy has its own `signal`, `locals` and `defer`, so it
   * outlives the client. No later step, extension's hook or access log sees it, and its response is discarded unread.
   * Resolves to the status, or to `undefined` if the run was cancelled: at its timeout, or as the worker stops.
   *
   * @example
   * void context.runInBackground(request, { handle: () => subResult(chain) });
   */
  runInBackground(request: Request, run: BackgroundRun): Promise<number | undefined>;
  /** What the loaded extensions provide at a point, by name. Of two with one name, the later holds. */
  provided<Point extends keyof Provisions>(point: Point): ReadonlyMap<string, Provisions[Point]>;
}
