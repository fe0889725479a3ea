import { setTimeout as sleep } from 'node:timers/promises';
import type { ServerContext } from 'ozoned';
import type { Limiter } from './limiter.js';

const PAUSE_MS = 5;
const MAX_UNSENT = 10_000;

/** All limiters of a worker. Each worker broadcasts its charges in batches, so that the limits hold across workers. */
export class SharedLimits {
  /** In the order of the configuration, which is the same in every worker. */
  readonly limiters: Limiter[] = [];
  readonly #unsent = new Map<string, number>();
  #broadcasting = false;

  charge(index: number, client: string, context: ServerContext): void {
    this.limiters[index]?.charge(client, 1);
    if (context.server.workers === 1 || this.#unsent.size >= MAX_UNSENT) return;
    const key = `${index} ${client}`;
    this.#unsent.set(key, (this.#unsent.get(key) ?? 0) + 1);
    if (!this.#broadcasting) void this.#broadcast(context);
  }

  /** Applies another worker's charges, each written `LIMITER CLIENT COUNT`. */
  receive([sender, ...charges]: string[]): void {
    if (sender === String(process.pid)) return;
    for (const charge of charges) {
      const [index, client = '', count] = charge.split(' ');
      this.limiters[Number(index)]?.charge(client, Number(count) || 0);
    }
  }

  async #broadcast(context: ServerContext): Promise<void> {
    this.#broadcasting = true;
    while (this.#unsent.size > 0) {
      const charges = Array.from(this.#unsent, (entry) => entry.join(' '));
      this.#unsent.clear();
      await context
        .broadcast('ratelimit:charge', String(process.pid), ...charges)
        .catch((err: unknown) => context.logger.warn({ err }, 'the other workers were not told of some requests'));
      await sleep(PAUSE_MS);
    }
    this.#broadcasting = false;
  }
}
