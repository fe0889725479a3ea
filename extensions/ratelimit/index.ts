import { createHash } from 'node:crypto';
import { type Answer, type Context, defineExtension, defineTag, next, type Request, stopAll } from 'ozoned';
import { clientNetwork, parseDuration, storeOf } from 'ozoned/toolkit';
import { Limiter } from './limiter.js';
import { SharedLimits } from './shared-limits.js';

const DEFAULT_MAX_DELAY_MS = 200;

const sharedLimits = (): SharedLimits => new SharedLimits();
const tagCounts = (): Map<string, number> => new Map();
const loadMonitor = (): LoadMonitor => new LoadMonitor();

const ratelimit = defineTag({
  description:
    'Answers 429 with `Retry-After` to an IPv4 address or IPv6 /64 that sends too many requests. The limit is approximate across workers, and exact with redismod.',
  attributes: {
    requests: { type: 'integer', required: true, min: 1, description: 'The requests allowed in each period.' },
    seconds: { type: 'duration', required: true, min: 0.001, description: 'The length of the period.' },
  },
  children: {},
  create({ attributes: { requests, seconds } }, context) {
    const limiter = new Limiter(requests, seconds);
    const shared = context.shared(sharedLimits);
    const index = shared.limiters.push(limiter) - 1;
    /** A retry brings a request past this step again. */
    const charged = new WeakSet<object>();
    const { replicas } = storeOf(context);
    const name = replicas && budgetName(requests, seconds, context);

    /** `wait` is how many milliseconds the client must wait. */
    function decide(request: Request, client: string, wait: number): Answer {
      if (wait > 0) return stopAll(429, { headers: { 'retry-after': String(Math.ceil(wait / 1000)) } });
      request.explain?.(`${request.remoteAddress} has ${requests} requests in ${seconds} s`);
      if (!request.explain) shared.charge(index, client, context);
      charged.add(request.locals);
      return next();
    }

    return {
      traits: { responds: 'never', limits: true },
      handle(request) {
        if (charged.has(request.locals)) return next();
        const client = clientNetwork(request.remoteAddress);
        // The local budget is kept beside the replicas' one, and takes over when their store fails.
        const wait = limiter.wait(client);
        if (wait > 0 || !replicas || request.explain) return decide(request, client, wait);
        return replicas.take(`${name}:${client}`, requests, seconds).then(
          (sharedWait) => decide(request, client, sharedWait),
          () => decide(request, client, limiter.wait(client)),
        );
      },
    };
  },
});

/**
 * Names a tag's budgets alike on all replicas, and whatever else in the configuration changes. Tags with the same host,
 * site and numbers are told apart by their order.
 */
function budgetName(requests: number, seconds: number, context: Context): string {
  // Not `host.name`, which may be the machine's.
  const traits = JSON.stringify([context.host.filter, context.sitePath, requests, seconds]);
  const counts = context.shared(tagCounts);
  const ordinal = counts.get(traits) ?? 0;
  counts.set(traits, ordinal + 1);
  return `ratelimit:${createHash('sha256').update(traits).digest('hex').slice(0, 16)}:${ordinal}`;
}

const shed = defineTag({
  description: 'Answers 503 with `Retry-After: 1` while the worker exceeds either limit.',
  attributes: {
    'max-delay': {
      description: "The event loop's lag, in milliseconds or with a unit. Default: 200, or none if `max-rss` is set.",
    },
    'max-rss': { type: 'size', description: "The size of the worker's resident memory." },
  },
  children: {},
  create({ attributes: { 'max-delay': given, 'max-rss': maxRss } }, context) {
    const otherwise = maxRss === undefined ? DEFAULT_MAX_DELAY_MS : Number.POSITIVE_INFINITY;
    const maxDelay = given === undefined ? otherwise : readDelay(given, context);
    const monitor = context.shared(loadMonitor);
    const overloaded = stopAll(503, { headers: { 'retry-after': '1' }, reason: 'the server is overloaded' });
    return {
      traits: { responds: 'never' },
      handle(request) {
        const { delay, rss } = monitor.read();
        request.explain?.(`the event loop is ${Math.round(delay)} ms late, with ${Math.round(rss / 1e6)} MB in memory`);
        return delay > maxDelay || rss > (maxRss ?? rss) ? overloaded : next();
      },
    };
  },
});

/** Unlike other times, a plain number is in milliseconds. */
function readDelay(text: string, context: Context): number {
  try {
    return parseDuration(/^[\d.]+$/.test(text) ? `${text}ms` : text, { min: 0.001 }) * 1000;
  } catch {
    const message = `bad "max-delay" on <shed>: expected at least 1 millisecond, such as 200 or 1s, got "${text}"`;
    return context.fail(message, { attribute: 'max-delay' });
  }
}

const SAMPLE_MS = 50;

/** Samples how late the event loop runs and how much memory the worker holds, from the first time it is asked. */
class LoadMonitor {
  #delay = 0;
  #rss = 0;
  #timer: NodeJS.Timeout | undefined;

  read(): { delay: number; rss: number } {
    if (!this.#timer) this.#start();
    return { delay: this.#delay, rss: this.#rss };
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #start(): void {
    let sampledAt = performance.now();
    this.#rss = process.memoryUsage.rss();
    this.#timer = setInterval(() => {
      const now = performance.now();
      // A peak fades over a few samples, so that one quiet turn does not let the whole queue in again.
      this.#delay = Math.max(now - sampledAt - SAMPLE_MS, this.#delay / 2);
      this.#rss = process.memoryUsage.rss();
      sampledAt = now;
    }, SAMPLE_MS).unref();
  }
}

export default defineExtension({
  name: 'ratelimit',
  description: 'refuses clients that ask too often, and everyone under overload',
  tags: { ratelimit, shed },
  hooks: { onPostStop: (context) => context.shared(loadMonitor).stop() },
  commands: { charge: (args, context) => context.shared(sharedLimits).receive(args) },
});
