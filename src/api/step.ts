import type { Awaitable } from '../base/timing/awaitable.js';
import type { Answer } from './answer.js';
import type { StepHooks } from './hooks.js';
import type { Reply } from './reply.js';
import type { Credentials, Request } from './request.js';
import type { Traits } from './traits.js';

/**
 * What one occurrence of a tag does with each request that reaches it.
 *
 * @example
 * const step: Step = { handle: (request) => (request.subPath === 'ping' ? found({ body: 'pong' }) : next()) };
 */
export interface Step {
  /**
   * Called while no response exists, before `handle`. Credentials log the client in and let the request go on;
   * anything else is the step's answer.
   */
  authenticate?(request: Request): Awaitable<Credentials | Answer>;
  /** Called while no response exists. `status` is the error so far, at first 404. */
  handle?(request: Request, status: number): Awaitable<Answer>;
  /** Called once a response exists. */
  filter?(request: Request, response: Reply): Awaitable<Answer>;
  readonly hooks?: StepHooks;
  readonly traits?: Traits;
}
