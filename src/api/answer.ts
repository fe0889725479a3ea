import type { Awaitable } from '../base/timing/awaitable.js';
import type { Failure } from './http-error.js';
import { isStatus, type Reply, type ReplyInit } from './reply.js';
import type { Credentials, Request } from './request.js';

/** Compiled steps, ready to run. To an extension it is opaque: pass it back in a `sub-result` answer. */
export type Chain = readonly { readonly kind: string }[];

/** A cookie to set. `path` defaults to `/`; `maxAge` is in seconds. */
export interface Cookie {
  readonly name: string;
  readonly value: string;
  readonly path?: string;
  readonly domain?: string;
  readonly maxAge?: number;
  readonly expires?: Date;
  readonly httpOnly?: boolean;
  readonly secure?: boolean;
  readonly partitioned?: boolean;
  readonly sameSite?: 'strict' | 'lax' | 'none';
}

/** A response, or a function that makes it. Put work with effects in the function: `ozoned explain` never calls it. */
export type Page = ReplyInit | (() => Awaitable<ReplyInit>);

/** What a step tells the chain to do. Cookies accumulate onto the final response, errors included. */
export type Answer = { readonly cookies?: readonly Cookie[] | undefined } & (
  | { readonly kind: 'found'; readonly response: Page; readonly request?: Request }
  | { readonly kind: 'found-stop'; readonly response: Page }
  | ({ readonly kind: 'next' } & Partial<Failure>)
  | ({ readonly kind: 'continue-with'; readonly request: Request } & Partial<Failure>)
  | ({ readonly kind: 'stop-site' } & Failure)
  | ({ readonly kind: 'stop-host' } & Failure)
  | ({ readonly kind: 'stop-all' } & Failure)
  | { readonly kind: 'retry-with'; readonly request: Request }
  | {
      readonly kind: 'sub-result';
      readonly chain: Chain;
      readonly request?: Request;
      /**
       * Called if the chain ends the request: by `stop-all` or an exception, or by `found-stop` with `response`. A page
       * that it returns takes the place of that outcome. In place of an error, it goes on to the later steps.
       */
      readonly recover?: (status: number, response: Reply | undefined) => Page | undefined;
    }
  | { readonly kind: 'close' }
  | { readonly kind: 'abandon' }
);

export type AnswerOf<Kind extends Answer['kind']> = Extract<Answer, { kind: Kind }>;

type Details = Omit<Failure, 'status'>;

const NEXT = Object.freeze({ kind: 'next' });

/**
 * This is the response; later steps may still filter it.
 *
 * @example
 * handle: () => found({ body: 'Hello' })
 */
export const found = (response: Page): AnswerOf<'found'> => ({ kind: 'found', response });

/**
 * This is the response, and no later step runs.
 *
 * @example
 * foundStop({ status: 204 })
 */
export const foundStop = (response: Page): AnswerOf<'found-stop'> => ({ kind: 'found-stop', response });

/**
 * Try the next step. A status becomes the error to report if no later step has a response.
 *
 * @example
 * next(405, { headers: { allow: 'GET, HEAD' } })
 */
export const next = (status?: number, details?: Details): AnswerOf<'next'> =>
  status === undefined ? NEXT : { kind: 'next', status, ...details };

/**
 * Try the next step with a changed request, which lasts to the end of the enclosing site or host.
 *
 * @example
 * continueWith(request.withUrl('en/' + request.subUrl))
 */
export const continueWith = (request: Request): AnswerOf<'continue-with'> => ({ kind: 'continue-with', request });

/**
 * Leave the innermost site and go on after it.
 *
 * @example
 * stopSite(404)
 */
export const stopSite = (status: number, details?: Details): AnswerOf<'stop-site'> => ({
  kind: 'stop-site',
  status,
  ...details,
});

/**
 * Go on with the next matching host.
 *
 * @example
 * stopHost(404)
 */
export const stopHost = (status: number, details?: Details): AnswerOf<'stop-host'> => ({
  kind: 'stop-host',
  status,
  ...details,
});

/**
 * Answer with this error now.
 *
 * @example
 * stopAll(403, { reason: 'members only' })
 */
export const stopAll = (status: number, details?: Details): AnswerOf<'stop-all'> => ({
  kind: 'stop-all',
  status,
  ...details,
});

/**
 * Start again at the first host.
 *
 * @example
 * retryWith(request.withUrl('/new/place'))
 */
export const retryWith = (request: Request): AnswerOf<'retry-with'> => ({ kind: 'retry-with', request });

/**
 * Run a chain made by `context.compile` in place of this step. If the answer is given a `request` too, the chain runs
 * on that one, and only its settings outlast the chain.
 *
 * @example
 * const inside = subResult(await context.compile(element.children));
 */
export const subResult = (chain: Chain): AnswerOf<'sub-result'> => ({ kind: 'sub-result', chain });

/** Extensions in JavaScript are not type-checked, so each answer is checked as it arrives. */
export function checkAnswer(answer: Answer): Answer {
  if (answer === NEXT) return answer;
  if (typeof answer !== 'object' || answer === null) throw notAnAnswer(answer);
  const { kind, status, request, chain, cookies } = answer as Record<string, unknown>;
  if (typeof kind !== 'string') throw notAnAnswer(answer);
  if ((status !== undefined || kind.startsWith('stop-')) && !isStatus(status)) {
    throw new TypeError(`"${kind}" needs a status from 200 to 599, got ${String(status)}`);
  }
  if ((request !== undefined || kind.endsWith('-with')) && !(request instanceof Object && 'withUrl' in request)) {
    throw new TypeError(`"${kind}" needs a request made by request.with() or request.withUrl()`);
  }
  if (kind === 'sub-result' && !Array.isArray(chain)) {
    throw new TypeError('"sub-result" needs a chain made by context.compile()');
  }
  if (cookies !== undefined && !Array.isArray(cookies)) throw new TypeError('"cookies" must be a list');
  return answer;
}

/** Says what was returned in place of an answer, and what was probably meant. */
function notAnAnswer(value: unknown): TypeError {
  const error = (got: string, advice: string): TypeError => new TypeError(`expected an answer, got ${got}; ${advice}`);
  if (value instanceof Response) return error('a Response', 'return found(response)');
  if (typeof value === 'string') return error('a string', 'return found({ body: text })');
  if (typeof value === 'function') return error('a function', 'return found(fn), or call it, as in next()');
  if (typeof value !== 'object' || value === null) return error(String(value), 'return next() to pass the request on');
  if ('withUrl' in value) return error('a request', 'return continueWith(request)');
  if (value instanceof Error) return error('an error', 'throw it');
  if (['status', 'headers', 'body'].some((key) => key in value)) return error('a response', 'return found(response)');
  return error('an object without "kind"', 'to send it as JSON, return found(Response.json(value))');
}

export function isCredentials(result: Credentials | Answer | undefined): result is Credentials {
  return result instanceof Object && !('kind' in result) && typeof result.user === 'string';
}
