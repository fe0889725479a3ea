import type { Logger } from '../../base/logging/logger.js';
import type { Generation } from './generation.js';

const MAX_DRAINING = 6;
const EVICTION_SECONDS = 1;

/** The generations that have been replaced and are finishing their requests. */
export class DrainingGenerations {
  readonly generations = new Set<Generation>();
  readonly #logger: Logger;

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  /** Resolves once the generation accepts no more connections and at most `MAX_DRAINING` generations remain. */
  async add(generation: Generation, seconds: number): Promise<void> {
    this.generations.add(generation);
    await generation.drain({ reason: 'replaced', seconds, allowLastRequest: true });
    void generation.ended().then(() => this.generations.delete(generation));
    if (this.generations.size > MAX_DRAINING) await this.#evict();
  }

  /** Ends the oldest generation that has only idle connections, or else the oldest. */
  async #evict(): Promise<void> {
    const all = [...this.generations];
    const busy = await Promise.all(all.map(isBusy));
    if (this.generations.size <= MAX_DRAINING) return;
    const victim = all[Math.max(0, busy.indexOf(false))] as Generation;
    if (!busy.includes(false)) {
      this.#logger.warn(`more than ${MAX_DRAINING} generations are draining; cutting the requests of the oldest`);
    }
    await victim.drain({ reason: 'replaced', seconds: EVICTION_SECONDS });
    await victim.ended();
  }
}

async function isBusy({ workers }: Generation): Promise<boolean> {
  const statuses = await Promise.all(Array.from(workers, (worker) => worker.status()));
  return statuses.some((status) => status && status.requests > 0);
}
