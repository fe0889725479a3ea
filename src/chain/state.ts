import { Readable } from 'node:stream';
import { inspect } from 'node:util';
import type { Answer, Cookie } from '../api/answer.js';
import type { Point } from '../api/hooks.js';
import type { Request } from '../api/request.js';
import { formatPosition } from '../diagnostics/position.js';
import { errorPage } from '../pages/error-page.js';
import { type Failure, isHttpError } from '../response/http-error.js';
import { type Reply, toHeaders } from '../response/reply.js';
import type { UserVisit } from '../user-rules/visit.js';
import { callHook } from './call-hook.js';
import type { Origin } from './chain.js';
import { type CompiledHook, GrowingTable, type HookTable } from './hook-table.js';
import type { Program } from './hosts.js';
import type { Stopwatch } from './stopwatch.js';

/** Is told what a request meets. A traced request calls no function that makes a page. */
export interface Tracer {
  enter(origin: Origin, label: string): void;
  leave(): void;
  answered(origin: Origin, answer: Answer): void;
  /** A step or site is passed over because there is a response. */
  skipped(origin: Origin): void;
  failed(origin: Origin, error: unknown): void;
  retried(request: Request): void;
}

export const NOT_FOUND: Failure = { status: 404 };

/** How long a failed upgrade's socket may take to send what it still holds, such as a close frame. */
const LAST_WORDS_MS = 1000;

const SERVER: Origin = { tag: 'the response', extension: 'ozoned', position: undefined };

/** The state of one request on its way through the chain. */
export class RequestState {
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
  userSteps = 0;
  /** Present while it is inside a user's file. */
  visit: UserVisit | undefined = undefined;
  stopwatch: Stopwatch | undefined = undefined;
  /** What went to the client, once it has begun to. */
  sent: Reply | undefined = undefined;
  /** `onPostResponse` has had its turn. Nothing would clean up after a hook that ran now, so none does. */
  over = false;
  #grown: GrowingTable | undefined = undefined;
  #awaitsEnd = false;
  /** The last stream whose release is arranged. `response` cannot tell: a filter may have changed it in place. */
  #stream: Readable | undefined = undefined;
  #streamAuthor: Origin = SERVER;

  constructor(program: Program, request: Request, tracer?: Tracer) {
    this.program = program;
    this.tracer = tracer;
    this.request = request;
    this.latest = request;
    if (program.hooks.onPostResponse) this.#awaitEnd();
  }

  hooksAt(point: Point): readonly CompiledHook[] | undefined {
    return this.#grown ? this.#grown.at(point) : this.program.hooks[point];
  }

  /** Adds a step's hooks. If it is too late for them, it returns false, and the step must not run. */
  addHooks(more: HookTable): boolean {
    if (more.onPostResponse) this.#awaitEnd();
    if (this.over) return false;
    // A cached response would go out without them.
    this.request.personal = true;
    this.#grown ??= new GrowingTable(this.program.hooks);
    this.#grown.add(more);
    return true;
  }

  /** The response, or else the page for the error so far. */
  reply(): Reply {
    this.response ??= errorPage(this.failure, this.debugText);
    return this.response;
  }

  /** What the client got, once the request has ended. The status is 499 if no response began. */
  outcome(): Reply {
    if (this.sent) return this.sent;
    const { res } = this.request.raw;
    // A step may write the whole response itself before it gets to answer `abandon`.
    return { status: res.headersSent ? res.statusCode : 499, headers: {} };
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
  own(response: Reply, author: Origin): Reply {
    const { body } = response;
    if (body instanceof Readable && body !== this.#stream) {
      this.#stream = body;
      this.#streamAuthor = author;
      body.on('error', ignore);
      this.request.defer(() => body.destroy());
    }
    return response;
  }

  setResponse(response: Reply): void {
    const { headers, status, upgrade } = this.own(response, this.author);
    if (upgrade && upgrade !== this.response?.upgrade) response.upgrade = this.#guardUpgrade(upgrade, this.author);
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
  crash(suspect: Origin, error: unknown): 'stop-all' {
    // A stream's failure is its maker's, not that of a filter which passed it on.
    const origin = error && error === this.#stream?.errored ? this.#streamAuthor : suspect;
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

  /** A socket outlives the chain, so what fails there is reported here, whether or not the client has left. */
  #guardUpgrade(upgrade: NonNullable<Reply['upgrade']>, author: Origin): Reply['upgrade'] {
    return async (socket, headerLines) => {
      try {
        await upgrade(socket, headerLines);
      } catch (error) {
        this.#report(author, error, false);
        socket.end(() => socket.destroy());
        setTimeout(() => socket.destroy(), LAST_WORDS_MS).unref();
      }
    };
  }

  #awaitEnd(): void {
    if (this.#awaitsEnd || this.tracer) return;
    this.#awaitsEnd = true;
    this.request.defer(async () => {
      this.over = true;
      const { pendingHooks } = this.program;
      const running = this.#afterResponse();
      pendingHooks.add(running);
      await running.finally(() => pendingHooks.delete(running));
    });
  }

  async #afterResponse(): Promise<void> {
    const sent = this.outcome();
    for (const hook of this.hooksAt('onPostResponse') ?? []) {
      try {
        await callHook(hook, [this.latest, sent, this.program.context]);
      } catch (error) {
        this.#report(hook, error, false);
      }
    }
  }
}

function ignore(): void {}
