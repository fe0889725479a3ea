import { Readable } from 'node:stream';
import type { Cookie } from '../api/answer.js';
import { type Failure, isHttpError } from '../api/http-error.js';
import { type Reply, toHeaders } from '../api/reply.js';
import type { Request } from '../api/request.js';
import { formatPosition } from '../base/diagnostics/position.js';
import { messageOf } from '../base/diagnostics/problem.js';
import type { Awaitable } from '../base/timing/awaitable.js';
import type { ChainNode, Flow } from './chain.js';
import { errorPage } from './error-page.js';
import { ErrorReporter } from './error-reporter.js';
import type { CompiledHook } from './hook-table.js';
import type { Origin, Tracer } from './origin.js';
import { RequestHooks, type ServerHooks } from './request-hooks.js';
import { ResponseStreams, reportingFailures } from './response-streams.js';

export const NOT_FOUND: Failure = { status: 404 };

const SERVER: Origin = { tag: 'the response', extension: 'ozoned', position: undefined };

/** What running a chain needs from the server. */
export interface Runtime extends ServerHooks {
  readonly debug: boolean;
  /** Whether any host or site has a `<maxrequestbodysize>` of its own. */
  readonly limitsVary: boolean;
}

/** Middleware for a run: it is given each node and hook that the request meets, and calls `proceed` to run it. */
export type Wrapper = <Item extends ChainNode | CompiledHook>(
  item: Item,
  state: RequestState,
  proceed: (item: Item, state: RequestState) => Awaitable<Flow>,
) => Awaitable<Flow>;

/** Where one request stands in the chain: what it has become, and its response or error so far. */
export class RequestState {
  readonly runtime: Runtime;
  readonly tracer: Tracer | undefined;
  readonly wire: { outcome(): Reply } | undefined;
  readonly errors: ErrorReporter;
  readonly streams: ResponseStreams;
  readonly hooks: RequestHooks;
  /** What the next step receives. */
  request: Request;
  /** What the last step left, even if its site has ended since. */
  latest: Request;
  /** The error to report while there is no response. */
  failure: Failure = NOT_FOUND;
  /** The step or hook that gave `failure`. */
  failedAt: Origin | undefined = undefined;
  response: Reply | undefined = undefined;
  /** The last step that answered with a response. It is blamed if that cannot be sent. */
  author: Origin = SERVER;
  cookies: Cookie[] | undefined = undefined;
  wrap: Wrapper | undefined = undefined;

  constructor(runtime: Runtime, request: Request, wire: { outcome(): Reply }, tracer?: Tracer) {
    this.runtime = runtime;
    this.tracer = tracer;
    this.wire = tracer ? undefined : wire;
    this.request = request;
    this.latest = request;
    this.errors = new ErrorReporter(runtime.context.logger, runtime.debug, this);
    this.streams = new ResponseStreams(request);
    this.hooks = new RequestHooks(runtime, this);
  }

  changeRequest(request: Request): void {
    this.request = request;
    this.latest = request;
  }

  /** The response, or else the error page for the failure so far. */
  reply(): Reply {
    this.response ??= errorPage(this.failure, this.errors.debugText);
    return this.response;
  }

  setResponse(response: Reply): void {
    const { headers, status, upgrade } = this.streams.adopt(response, this.author);
    if (upgrade && upgrade !== this.response?.upgrade) {
      response.upgrade = reportingFailures(upgrade, this.author, this.errors);
    }
    // A custom error page must still carry the error's own headers, such as `allow`.
    if (status === this.failure.status && this.failure.headers) {
      response.headers = { ...toHeaders(this.failure.headers), ...headers };
    }
    this.response = response;
  }

  dropResponse(): void {
    if (this.response?.body instanceof Readable) this.response.body.destroy();
    this.response = undefined;
  }

  /** Takes over an answer's status. Merely repeating the status keeps the headers and reason that came with it. */
  noteFailure({ status, headers, reason }: Partial<Failure>, origin?: Origin): void {
    if (status !== undefined && (status !== this.failure.status || headers || reason)) {
      this.failure = { status, headers, reason };
      this.failedAt = origin;
    }
  }

  /** Ends the request because an extension threw. */
  crash(thrower: Origin, error: unknown): 'stop-all' {
    // A filter that passes on a stream's failure is not the one at fault.
    const origin = this.streams.makerOf(error) ?? thrower;
    this.tracer?.failed(origin, error);
    this.dropResponse();
    this.failure = isHttpError(error) ? error : { status: 500 };
    this.failedAt = origin;
    const { position } = origin;
    if (position && isHttpError(error) && error.cause !== undefined)
      this.request.siteLog?.reason(position.source.file, `${formatPosition(position)}: ${messageOf(error.cause)}`);
    // Work that fails because the client has left is nobody's fault.
    const level = this.request.signal.aborted ? 'debug' : 'error';
    if (!isHttpError(error)) this.errors.report(origin, error, level);
    else if (typeof error.cause === 'string') this.#logCause(origin, error.cause, level);
    else if (error.cause !== undefined) this.errors.report(origin, error.cause, level);
    return 'stop-all';
  }

  #logCause({ extension, position }: Origin, cause: string, level: 'error' | 'debug'): void {
    const where = position && formatPosition(position);
    const message = where ? `${where}: ${cause}` : cause;
    const { url, id } = this.request;
    this.runtime.context.logger[level]({ extension, where, url, id }, message);
    if (this.runtime.debug) this.errors.debugText = message;
  }
}
