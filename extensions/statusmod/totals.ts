/**
 * Prometheus takes a counter that falls for one that began again, and counts all of its value as new. So a worker that
 * is slow, or has ended, must stay in the sums with the last counts that anybody saw of it. Any worker may get the next
 * scrape, so all of them keep those counts.
 */
import { randomUUID } from 'node:crypto';

/** One worker's counters and histograms at some moment. A later one has a higher `sequence`. */
export interface Counts {
  readonly worker: string;
  readonly sequence: number;
  readonly metrics: readonly object[];
}

export class Totals {
  readonly #worker = randomUUID();
  readonly #latest = new Map<string, Counts>();
  #sequence = 0;

  get all(): Counts[] {
    return [...this.#latest.values()];
  }

  addOwn(metrics: readonly object[]): void {
    this.add([{ worker: this.#worker, sequence: ++this.#sequence, metrics }]);
  }

  add(some: readonly Counts[]): void {
    for (const counts of some) {
      if (counts.sequence > (this.#latest.get(counts.worker)?.sequence ?? 0)) this.#latest.set(counts.worker, counts);
    }
  }
}
