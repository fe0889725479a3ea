import type { Awaitable } from '../base/timing/awaitable.js';
import type { AnswerOf } from './answer.js';
import type { Reply } from './reply.js';
import type { Request } from './request.js';
import type { ServerContext } from './server-context.js';

export interface HookOptions {
  /** Extensions whose hooks at this point run later. Otherwise load order holds. */
  readonly before?: string | readonly string[];
  /** Extensions whose hooks at this point run earlier. */
  readonly after?: string | readonly string[];
  /** Milliseconds after which the hook counts as failed. */
  readonly timeout?: number;
}

type OneHook<Method> = Method | ({ readonly method: Method } & HookOptions);

/** A function, a function with options, or a list of them. */
export type Hook<Method> = OneHook<Method> | readonly OneHook<Method>[];

/** Before a response exists, `found` takes over and jumps to `onPreResponse`; afterwards it replaces the response. */
export type HookAnswer = AnswerOf<'next' | 'found' | 'found-stop' | 'stop-all' | 'close' | 'abandon'>;

/** Why a worker stops: another takes its place, or the whole server ends. */
export type StopReason = 'replaced' | 'shutdown';

/** The hooks that a step can have. They apply to each request that reaches it, from then on. */
export interface StepHooks {
  /** Before an authentication step. */
  readonly onPreAuth?: Hook<(request: Request, context: ServerContext) => Awaitable<HookAnswer>>;
  /** When it has succeeded: the place to add to `request.credentials`. */
  readonly onCredentials?: Hook<(request: Request, context: ServerContext) => Awaitable<HookAnswer>>;
  /** After that: the place to decide what those credentials allow. */
  readonly onPostAuth?: Hook<(request: Request, context: ServerContext) => Awaitable<HookAnswer>>;
  /** When a `handle` has answered `found` or `found-stop`, before its response is made. */
  readonly onPreHandler?: Hook<(request: Request, context: ServerContext) => Awaitable<HookAnswer>>;
  /** When that response is made, before any filter. */
  readonly onPostHandler?: Hook<(request: Request, response: Reply, context: ServerContext) => Awaitable<HookAnswer>>;
  /** For every response, error pages too. */
  readonly onPreResponse?: Hook<(request: Request, response: Reply, context: ServerContext) => Awaitable<HookAnswer>>;
  /** Always, after the last byte or an abort, and no hook starts after it. The status is 499 if no response began. */
  readonly onPostResponse?: Hook<(request: Request, response: Reply, context: ServerContext) => unknown>;
}

/** The hooks that an extension can have. */
export interface Hooks extends StepHooks {
  /** In each worker, before it takes requests. A failure fails the load. */
  readonly onPreStart?: Hook<(context: ServerContext) => unknown>;
  readonly onPostStart?: Hook<(context: ServerContext) => unknown>;
  /** While requests may still be running. On a shutdown, the ports stay open until it returns. */
  readonly onPreStop?: Hook<(context: ServerContext, reason: StopReason) => unknown>;
  readonly onPostStop?: Hook<(context: ServerContext, reason: StopReason) => unknown>;
  /** Once, before the first host. */
  readonly onRequest?: Hook<
    (request: Request, context: ServerContext) => Awaitable<HookAnswer | AnswerOf<'continue-with'>>
  >;
}

export type Point = keyof Hooks;
