import type { StopReason } from '../api/hooks.js';
import { callHook } from '../chain/hook-table.js';
import type { Program } from '../chain/hosts.js';
import { ConfigError, messageOf } from '../diagnostics/problem.js';
import { within } from '../timing/deadline.js';

/** Runs the four hooks around a server's serving life, each point at most once. */
export class Lifecycle {
  readonly #program: Program;
  readonly #begun = new Map<string, Promise<void>>();

  constructor(program: Program) {
    this.#program = program;
  }

  /** Rejects with a `ConfigError` at the first hook that fails. */
  async preStart(): Promise<void> {
    const { hooks, context } = this.#program;
    for (const hook of hooks.onPreStart ?? []) {
      try {
        await callHook(hook, [context]);
      } catch (error) {
        throw new ConfigError({
          message: `onPreStart of ${hook.extension} failed: ${messageOf(error)}`,
          position: hook.position,
        });
      }
    }
  }

  /** At these points it is too late to refuse, so a failure is logged and the other hooks still run. */
  reach(point: 'onPostStart' | 'onPreStop' | 'onPostStop', ...reason: StopReason[]): Promise<void> {
    const { hooks, context } = this.#program;
    const run = async (): Promise<void> => {
      for (const hook of hooks[point] ?? []) {
        try {
          await callHook(hook, [context, ...reason]);
        } catch (err) {
          context.logger.error({ err, extension: hook.extension }, `${point} of ${hook.extension} failed`);
        }
      }
    };
    const running = this.#begun.get(point) ?? run();
    this.#begun.set(point, running);
    return running;
  }

  /** Runs the stop hooks around `drain`, which gets what is left of `seconds`. */
  async stop(
    reason: StopReason,
    seconds: number,
    drain: (seconds: number) => Promise<void> | undefined,
  ): Promise<void> {
    const startedAt = performance.now();
    const left = (): number => Math.max(0, seconds - (performance.now() - startedAt) / 1000);
    // A worker that is replaced must give way at once; one that shuts down may have a balancer to warn first.
    const early = reason === 'replaced' ? drain(seconds) : undefined;
    await within(Math.max(seconds, 1), this.reach('onPreStop', reason), () => {});
    await (early ?? drain(left()));
    // `onPostStop` may close what the last requests' `onPostResponse` is still writing to.
    await within(Math.max(left(), 1), Promise.allSettled(this.#program.pendingHooks), () => {});
    await this.reach('onPostStop', reason);
  }
}
