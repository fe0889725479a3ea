import { Readable } from 'node:stream';
import { inspect } from 'node:util';
import { formatPosition } from '../diagnostics/position.js';
import { errorPage } from '../pages/error-page.js';
import type { Answer, Cookie } from './answer.js';
import type { Origin } from './chain.js';
import { type CompiledHook, callHook, type HookTable, mergeHooks } from './hook-table.js';
import type { Point } from './hooks.js';
import type { Program } from './hosts.js';
import { type Failure, isHttpError } from './http-error.js';
import { type Reply, toHeaders } from './reply.js';
import type { Request } from './request.js';

/** Is told what a request meets. A traced request calls no function that makes a page. */
export interface Tracer {
  enter(origin: Origin, label: string): void;
  leave(): void;
  answered(origin: Origin, answer: Answer): void;
  failed(origin: Origin, error: unknown): void;
  retried(request: Request): void;
}

export const NOT_FOUND: Failure = { status: 404 };

const SERVER: Origin = { tag: 'the response', extension: 'ozoned', position: undefined };

/** The state of one request on its way through the chain. */
export class Passage {
  readonly program: Program;
  readonly tracer: Tracer | undefined;
  /** What the next step receives. */
  request: Request;
  /** What the last step left, even if its site has ended since. */
  latest: Request;
  /** The error to report while there is no response. */
  failure: Failure = NOT_FOUND;
  response: Reply | undefined = undefined;
  /** The last step that answered with a response, to blame if that cannot be sent. */
  author: Origin = SERVER;
  cookies: Cookie[] | undefined = undefined;
  /** For the error page under `<debugmode/>`. */
  debugText: string | undefined = undefined;
  retries = 0;
  /** What went to the client, once it has begun to. */
  sent: Reply | undefined = undefined;
  #hooks: HookTable;
  #hookedSteps: Set<HookTable> | undefined = undefined;
  /** The last stream whose release is arranged. `response` cannot tell: a filter may have changed it in place. */
  #stream: Readable | undefined = undefined;

  constructor(program: Program, request: Request, tracer?: Tracer) {
    this.program = program;
    this.tracer = tracer;
    this.request = request;
    this.latest = request;
    this.#hooks = program.hooks;
    if (program.hooks.onPostResponse) request.defer(() => this.#afterResponse());
  }

  hooksAt(point: Point): readonly CompiledHook[] | undefined {
    return this.#hooks[point];
  }

  /** Adds a step's hooks, once however often a retry comes past it. */
  addHooks(more: HookTable): void {
    // A cached response would go out without them.
    this.request.personal = true;
    this.#hookedSteps ??= new Set();
    if (this.#hookedSteps.has(more)) return;
    this.#hookedSteps.add(more);
    const awaited = this.#hooks.onPostResponse !== undefined;
    this.#hooks = mergeHooks(this.#hooks, more);
    if (more.onPostResponse && !awaited) this.request.defer(() => this.#afterResponse());
  }

  /** The response, or else the page for the error so far. */
  reply(): Reply {
    this.response ??= errorPage(this.failure, this.debugText);
    return this.response;
  }

  changeRequest(request: Request): void {
    this.request = request;
    this.latest = request;
  }

  addCookies(cookies: readonly Cookie[]): void {
    this.cookies = [...(this.cookies ?? []), ...cookies];
    this.request.personal = true;
  }

  /** Sees to it that a body is released. Not before the request ends: a later response may be reading from it. */
  own(response: Reply): Reply {
    const { body } = response;
    if (body instanceof Readable && body !== this.#stream) {
      this.#stream = body;
      body.on('error', ignore);
      this.request.defer(() => body.destroy());
    }
    return response;
  }

  setResponse(response: Reply): void {
    const { headers, status } = this.own(response);
    // A page for the error so far still owes the client that error's headers, such as `allow`.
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
  noteFailure({ status, headers, reason }: Partial<Failure>): void {
    if (status !== undefined && (status !== this.failure.status || headers || reason)) {
      this.failure = { status, headers, reason };
    }
  }

  /** Ends the request because of something that an extension threw. */
  crash(origin: Origin, error: unknown): 'stop-all' {
    this.tracer?.failed(origin, error);
    this.dropResponse();
    const known = isHttpError(error);
    this.failure = known ? error : { status: 500 };
    if (!known || error.cause !== undefined)
      this.#report(origin, known ? error.cause : error, this.request.signal.aborted);
    return 'stop-all';
  }

  /** Work that is cut short because the client left is nobody's fault, and so is `excused`. */
  #report({ tag, extension, position }: Origin, err: unknown, excused: boolean): void {
    const where = position && formatPosition(position);
    const message = `${where ? `${where}: ` : ''}${tag} of ${extension} failed`;
    this.program.context.logger[excused ? 'debug' : 'error']({ err, extension, where, url: this.request.url }, message);
    if (this.program.debug) this.debugText = `${message}\n${inspect(err)}`;
  }

  async #afterResponse(): Promise<void> {
    if (this.tracer) return;
    for (const hook of this.#hooks.onPostResponse ?? []) {
      try {
        await callHook(hook, this.latest, this.sent ?? { status: 499, headers: {} }, this.program.context);
      } catch (error) {
        this.#report(hook, error, false);
      }
    }
  }
}

function ignore(): void {}
