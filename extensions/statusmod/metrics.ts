import type { ServerContext } from 'ozoned';
import { AggregatorRegistry, Counter, Gauge, Histogram, Registry } from 'prom-client';

const METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']);

/** What one worker has counted since it started. */
export class Metrics {
  readonly #registry = new Registry();
  readonly #requests = new Counter({
    name: 'ozoned_requests_total',
    help: 'Requests that have ended.',
    labelNames: ['method', 'status'],
    registers: [this.#registry],
  });
  readonly #duration = new Histogram({
    name: 'ozoned_request_duration_seconds',
    help: "The time from a request's headers to the last byte of its response.",
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60],
    registers: [this.#registry],
  });
  readonly #startedAt = new WeakMap<object, number>();
  #running = 0;

  constructor() {
    const gauge = (name: string, help: string, read: () => number): Gauge =>
      new Gauge({
        name,
        help,
        registers: [this.#registry],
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
  async snapshot(context: ServerContext): Promise<unknown> {
    const provided = Array.from(context.provided('metrics'), ([name, { help, combine, read }]) => {
      return { name, help, type: 'gauge', aggregator: combine, values: read(context) };
    });
    return JSON.parse(JSON.stringify([...(await this.#registry.getMetricsAsJSON()), ...provided]));
  }
}

/** The sum of the workers' snapshots, as a response in Prometheus's text format. */
export async function exposition(snapshots: unknown[]): Promise<{ type: string; text: string }> {
  const sum = AggregatorRegistry.aggregate(snapshots as object[]);
  return { type: sum.contentType, text: await sum.metrics() };
}
