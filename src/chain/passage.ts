import { Readable } from 'node:stream';
import { inspect } from 'node:util';
import { formatPosition } from '../diagnostics/position.js';
import type { Answer, Cookie } from './answer.js';
import type { Origin } from './chain.js';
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
  /** The last stream whose release is arranged. `response` cannot tell: a filter may have changed it in place. */
  #stream: Readable | undefined = undefined;

  constructor(program: Program, request: Request, tracer?: Tracer) {
    this.program = program;
    this.tracer = tracer;
    this.request = request;
    this.latest = request;
  }

  changeRequest(request: Request): void {
    this.request = request;
    this.latest = request;
  }

  addCookies(cookies: readonly Cookie[]): void {
    this.cookies = [...(this.cookies ?? []), ...cookies];
    this.request.personal = true;
  }

  setResponse(response: Reply): void {
    const { body, headers, status } = response;
    if (body instanceof Readable && body !== this.#stream) {
      this.#stream = body;
      // The response that replaces this one may be reading from it, so it is released only when the request ends.
      body.on('error', ignore);
      this.request.defer(() => body.destroy());
    }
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
    if (known && error.cause === undefined) return 'stop-all';
    const where = origin.position && formatPosition(origin.position);
    const details = { err: known ? error.cause : error, extension: origin.extension, where, url: this.request.url };
    const message = `${where ? `${where}: ` : ''}${origin.tag} of ${origin.extension} failed`;
    // Work that is cut short because the client left is nobody's fault.
    this.program.logger[this.request.signal.aborted ? 'debug' : 'error'](details, message);
    if (this.program.debug) this.debugText = `${message}\n${inspect(error)}`;
    return 'stop-all';
  }
}

function ignore(): void {}
