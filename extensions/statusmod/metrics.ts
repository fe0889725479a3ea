import type { ServerContext } from 'ozoned';
import { AggregatorRegistry, Counter, Gauge, Histogram, Registry } from 'prom-client';
import { type Counts, Totals } from './totals.js';

const METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']);

/** What a worker sends for a scrape: its gauges, and the latest counts that it knows of each worker. */
interface Snapshot {
  readonly gauges: readonly object[];
  readonly counts: readonly Counts[];
}

/** What one worker has counted since it started. */
export class Metrics {
  readonly totals = new Totals();
  readonly #counters = new Registry();
  readonly #gauges = new Registry();
  readonly #requests = new Counter({
    name: 'ozoned_requests_total',
    help: 'Requests that have ended.',
    labelNames: ['method', 'status'],
    registers: [this.#counters],
  });
  readonly #duration = new Histogram({
    name: 'ozoned_request_duration_seconds',
    help: "The time from a request's headers to the last byte of its response.",
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60],
    registers: [this.#counters],
  });
  readonly #startedAt = new WeakMap<object, number>();
  #running = 0;

  constructor() {
    const gauge = (name: string, help: string, read: () => number): Gauge =>
      new Gauge({
        name,
        help,
        registers: [this.#gauges],
        collect() {
          this.set(read());
        },
      });
    gauge('ozoned_requests_in_flight', 'Requests that are being answered.', () => this.#running);
    gauge('ozoned_workers', 'Workers that answered.', () => 1);
    gauge('ozoned_resident_memory_bytes', "The workers' resident memory.", () => process.memoryUsage.rss());
  }

  /** `request` is anything that stands for one request. */
  begin(request: object): void {
    this.#running += 1;
    this.#startedAt.set(request, performance.now());
  }

  end(request: object, method: string, status: number): void {
    // Clients choose the method, so unknown ones share a label to bound its cardinality.
    this.#requests.inc({ method: METHODS.has(method) ? method : 'other', status });
    const startedAt = this.#startedAt.get(request);
    if (startedAt === undefined) return;
    this.#running -= 1;
    this.#duration.observe((performance.now() - startedAt) / 1000);
  }

  /** Plain data, to send to another worker. */
  async snapshot(context: ServerContext): Promise<Snapshot> {
    const provided = Array.from(context.provided('metrics'), ([name, { help, combine, read }]) => {
      return { name, help, type: 'gauge', aggregator: combine, values: read(context) };
    });
    const gauges = plain([...(await this.#gauges.getMetricsAsJSON()), ...provided]);
    this.totals.addOwn(plain(await this.#counters.getMetricsAsJSON()));
    return { gauges, counts: this.totals.all };
  }

  /** The sums over all workers, in Prometheus's text format. */
  async scrape(context: ServerContext): Promise<{ type: string; text: string }> {
    const snapshots = (await context.broadcast('statusmod:snapshot')) as Snapshot[];
    for (const { counts } of snapshots) this.totals.add(counts);
    const counts = this.totals.all;
    if (context.server.workers > 1) context.broadcast('statusmod:remember', JSON.stringify(counts)).catch(() => {});
    const sum = AggregatorRegistry.aggregate([
      ...counts.map(({ metrics }) => metrics),
      ...snapshots.map(({ gauges }) => gauges),
    ]);
    return { type: sum.contentType, text: await sum.metrics() };
  }
}

const plain = (metrics: object[]): object[] => JSON.parse(JSON.stringify(metrics));
