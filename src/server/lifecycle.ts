import type { ServerContext } from '../chain/context.js';
import { callHook, type HookTable } from '../chain/hook-table.js';
import type { StopReason } from '../chain/hooks.js';
import { ConfigError, messageOf } from '../diagnostics/problem.js';
import { within } from './deadline.js';

/** Runs the four hooks around a server's serving life, each point at most once. */
export class Lifecycle {
  readonly #hooks: HookTable;
  readonly #context: ServerContext;
  readonly #begun = new Map<string, Promise<void>>();

  constructor(hooks: HookTable, context: ServerContext) {
    this.#hooks = hooks;
    this.#context = context;
  }

  /** Rejects with a `ConfigError` at the first hook that fails. */
  async preStart(): Promise<void> {
    for (const hook of this.#hooks.onPreStart ?? []) {
      try {
        await callHook(hook, this.#context);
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
    const run = async (): Promise<void> => {
      for (const hook of this.#hooks[point] ?? []) {
        try {
          await callHook(hook, this.#context, ...reason);
        } catch (err) {
          this.#context.logger.error({ err, extension: hook.extension }, `${point} of ${hook.extension} failed`);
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
    // A worker that is replaced must give way at once; one that shuts down may have a balancer to warn first.
    const early = reason === 'replaced' ? drain(seconds) : undefined;
    await within(Math.max(seconds, 1), this.reach('onPreStop', reason), () => {});
    await (early ?? drain(Math.max(0, seconds - (performance.now() - startedAt) / 1000)));
    await this.reach('onPostStop', reason);
  }
}
