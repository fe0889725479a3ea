import type { StopReason } from '../api/hooks.js';
import { ConfigError, messageOf } from '../base/diagnostics/problem.js';
import { within } from '../base/timing/deadline.js';
import { callHook } from '../chain/hook-table.js';
import type { Program } from '../chain/hosts.js';
import type { BackgroundRuns } from '../http/background.js';

/** Runs the server's four start and stop hooks, each at most once. */
export class Lifecycle {
  readonly #program: Program;
  readonly #background: BackgroundRuns;
  readonly #begun = new Map<string, Promise<void>>();

  constructor(program: Program, background: BackgroundRuns) {
    this.#background = background;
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

  /**
   * Runs the hooks of a point that cannot abort the start or stop. A failure is logged, and the other hooks still run.
   */
  run(point: 'onPostStart' | 'onPreStop' | 'onPostStop', ...reason: StopReason[]): Promise<void> {
    const { hooks, context } = this.#program;
    const runHooks = async (): Promise<void> => {
      for (const hook of hooks[point] ?? []) {
        try {
          await callHook(hook, [context, ...reason]);
        } catch (err) {
          context.logger.error({ err, extension: hook.extension }, `${point} of ${hook.extension} failed`);
        }
      }
    };
    const running = this.#begun.get(point) ?? runHooks();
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
    // A replaced worker stops accepting at once. At shutdown, `onPreStop` runs first, so it can notify a load balancer.
    const early = reason === 'replaced' ? drain(seconds) : undefined;
    await within(Math.max(seconds, 1), this.run('onPreStop', reason), () => {});
    await (early ?? drain(left()));
    this.#background.stop();
    // `onPostStop` may close what the last requests' `onPostResponse` is still writing to.
    await within(Math.max(left(), 1), Promise.allSettled(this.#program.pendingHooks), () => {});
    await this.run('onPostStop', reason);
  }
}
