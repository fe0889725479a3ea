import { defineExtension, defineTag, next, stopAll } from 'ozoned';
import { clientNetwork } from 'ozoned/toolkit';
import { Ledger } from './ledger.js';
import { Limiter } from './limiter.js';
import { Load } from './load.js';

const DEFAULT_MAX_DELAY_MS = 200;

const ledger = (): Ledger => new Ledger();
const load = (): Load => new Load();

const ratelimit = defineTag({
  attributes: {
    requests: { type: 'integer', required: true, min: 1 },
    seconds: { type: 'number', required: true, min: 0.001 },
  },
  create({ attributes: { requests, seconds } }, context) {
    const limiter = new Limiter(requests, seconds);
    const shared = context.shared(ledger);
    const index = shared.limiters.push(limiter) - 1;
    /** A retry brings a request past this step again. */
    const paid = new WeakSet<object>();
    return {
      handle(request) {
        if (paid.has(request.locals)) return next();
        const client = clientNetwork(request.remoteAddress);
        const wait = limiter.wait(client);
        if (wait > 0) return stopAll(429, { headers: { 'retry-after': String(Math.ceil(wait / 1000)) } });
        request.explain?.(`${request.remoteAddress} has ${requests} requests in ${seconds} s`);
        if (!request.explain) shared.charge(index, client, context);
        paid.add(request.locals);
        return next();
      },
    };
  },
});

const shed = defineTag({
  attributes: { 'max-delay': { type: 'integer', min: 1 }, 'max-rss': { type: 'size' } },
  create({ attributes: { 'max-delay': given, 'max-rss': maxRss } }, context) {
    const maxDelay = given ?? (maxRss === undefined ? DEFAULT_MAX_DELAY_MS : Number.POSITIVE_INFINITY);
    const monitor = context.shared(load);
    const overloaded = stopAll(503, { headers: { 'retry-after': '1' }, reason: 'the server is overloaded' });
    return {
      handle(request) {
        const { delay, rss } = monitor.read();
        request.explain?.(`the event loop is ${Math.round(delay)} ms late, with ${Math.round(rss / 1e6)} MB in memory`);
        return delay > maxDelay || rss > (maxRss ?? rss) ? overloaded : next();
      },
    };
  },
});

export default defineExtension({
  name: 'ratelimit',
  description: 'refuses clients that ask too often, and everyone under overload',
  tags: { ratelimit, shed },
  hooks: { onPostStop: (context) => context.shared(load).stop() },
  commands: { charge: (args, context) => context.shared(ledger).hear(args) },
});
