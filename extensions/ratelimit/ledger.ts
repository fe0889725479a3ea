import { setTimeout as sleep } from 'node:timers/promises';
import type { ServerContext } from 'ozoned';
import type { Limiter } from './limiter.js';

const PAUSE_MS = 5;
const MAX_UNTOLD = 10_000;

/** All limiters of a worker. Each worker tells the others what it has charged, so that they share one budget. */
export class Ledger {
  /** In the order of the configuration, which is the same in every worker. */
  readonly limiters: Limiter[] = [];
  readonly #untold = new Map<string, number>();
  #telling = false;

  charge(index: number, client: string, context: ServerContext): void {
    this.limiters[index]?.charge(client, 1);
    if (context.server.workers === 1 || this.#untold.size >= MAX_UNTOLD) return;
    const key = `${index} ${client}`;
    this.#untold.set(key, (this.#untold.get(key) ?? 0) + 1);
    if (!this.#telling) void this.#tell(context);
  }

  /** Takes over another worker's charges, each written `LIMITER CLIENT COUNT`. */
  hear([sender, ...charges]: string[]): void {
    if (sender === String(process.pid)) return;
    for (const charge of charges) {
      const [index, client = '', count] = charge.split(' ');
      this.limiters[Number(index)]?.charge(client, Number(count) || 0);
    }
  }

  async #tell(context: ServerContext): Promise<void> {
    this.#telling = true;
    while (this.#untold.size > 0) {
      const charges = Array.from(this.#untold, (entry) => entry.join(' '));
      this.#untold.clear();
      await context
        .broadcast('ratelimit:charge', String(process.pid), ...charges)
        .catch((err: unknown) => context.logger.warn({ err }, 'the other workers were not told of some requests'));
      await sleep(PAUSE_MS);
    }
    this.#telling = false;
  }
}
