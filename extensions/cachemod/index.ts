/**
 * A shared HTTP cache (RFC 9111) around a group of steps, kept in each worker's memory.
 *
 * A hit answers without running the steps. A miss runs them, and a filter placed after them stores the response if it
 * is cacheable and does not depend on the client's identity or address. Concurrent misses for one key wait for the
 * first (single-flight). A successful unsafe request, such as a POST, invalidates its URL in every worker. Stale
 * responses are fetched again, never revalidated or served.
 */
import {
  type Answer,
  type Awaitable,
  andThen,
  defineExtension,
  defineTag,
  found,
  isWebSocketRequest,
  next,
  type Request,
  type Step,
  subResult,
} from 'ozoned';
import { isolatePersonal } from 'ozoned/toolkit';
import { Invalidation } from './invalidation.js';
import { type Key, keyOf, urlOf } from './key.js';
import { type Miss, storeResponse } from './miss.js';
import { isPlainGet, wantsNew } from './policy.js';
import { Store } from './store.js';

const CONDITIONS = /^if-(none-match|modified-since|match|unmodified-since)$/;
/** How many others' fetches a request waits for, one after another, before it makes its own. */
const MAX_WAITS = 3;

/** In the order of the configuration, which is the same in every worker. */
const allStores = (): Store[] => [];

const cache = defineTag({
  attributes: {
    ttl: { type: 'integer' },
    size: { type: 'size', default: '32MiB' },
    query: { type: ['keep', 'ignore'], default: 'keep' },
  },
  async create({ attributes: { ttl, size, query }, children }, context) {
    if (size < 1 || !Number.isSafeInteger(size))
      context.fail('"size" must be a number of bytes above 0', { attribute: 'size' });
    if (context.ancestors.includes('cache')) context.fail('a <cache> cannot stand inside another');
    if (children.length === 0)
      context.fail('<cache> holds no steps', { hint: 'Put the steps whose responses it should keep inside it.' });
    const rules = { ttl, keepQuery: query === 'keep' };
    const store = new Store(size);
    const index = String(context.shared(allStores).push(store) - 1);
    const invalidation = new Invalidation((request) =>
      context.broadcast('cachemod:forget', index, urlOf(request, rules.keepQuery)),
    );
    const misses = new WeakMap<object, Miss>();

    /** Ends a miss that has no response to store. */
    function abandonMiss(request: Request): void {
      const miss = misses.get(request.locals);
      misses.delete(request.locals);
      miss?.fetch?.end(false);
      miss?.restorePersonal();
    }

    const last: Step = {
      handle(request) {
        request.explain?.('no step inside has a response');
        abandonMiss(request);
        return next();
      },
      filter(request, response) {
        const miss = misses.get(request.locals);
        const answer = miss ? storeResponse(miss, response, store, rules) : next();
        miss?.restorePersonal();
        return andThen(invalidation.settle(request, response.status), () => answer);
      },
    };
    const inside = subResult(await context.compile([...children, last]));

    function beginMiss(request: Request, key: Key): Answer {
      request.explain?.(`nothing is stored for ${key.url}`);
      const fetch = isPlainGet(request) ? store.fetches.begin(key) : undefined;
      if (fetch) request.defer(() => fetch.end(request.signal.aborted));
      // An upstream must send the whole response. The server applies the client's conditions to it afterwards.
      const asked = Object.entries(request.headers);
      const kept = fetch ? asked.filter(([name]) => !CONDITIONS.test(name)) : asked;
      const isConditional = kept.length < asked.length;
      misses.set(request.locals, { request, key, fetch, isConditional, restorePersonal: isolatePersonal(request) });
      // A hit cannot repeat the changes that the steps inside make to the request, so a miss discards them too.
      return { ...inside, request: isConditional ? request.with({ headers: Object.fromEntries(kept) }) : request };
    }

    function lookUp(request: Request, key: Key, waits: number): Awaitable<Answer> {
      const hit = store.find(key, request);
      if (hit) return found(hit);
      const leader = waits > 0 ? store.fetches.leader(key) : undefined;
      if (!leader) return beginMiss(request, key);
      return leader.done.then((tryAgain) =>
        request.signal.aborted ? { kind: 'close' } : lookUp(request, key, tryAgain ? waits - 1 : 0),
      );
    }

    return {
      handle(request, status) {
        // A retry may bring a request back to the key that it is fetching.
        abandonMiss(request);
        invalidation.watch(request);
        const key = keyOf(request, status, rules.keepQuery);
        const reads = (request.method === 'GET' || request.method === 'HEAD') && !request.hasBody;
        const mayHit = reads && !isWebSocketRequest(request) && !wantsNew(request);
        return mayHit ? lookUp(request, key, MAX_WAITS) : beginMiss(request, key);
      },
      filter(request) {
        request.explain?.('the response comes from an earlier step, and is not stored');
        abandonMiss(request);
        invalidation.watch(request);
        return inside;
      },
    };
  },
});

export default defineExtension({
  name: 'cachemod',
  description: 'keeps the responses of the steps inside it, as a shared cache',
  tags: { cache },
  commands: {
    clearcache(_, context) {
      for (const store of context.shared(allStores)) store.clear();
    },
    forget([index = '', ...words], context) {
      const stores = context.shared(allStores);
      const store = /^\d+$/.test(index) ? stores[Number(index)] : undefined;
      if (!store) throw new Error(`"${index}" is not the number of a <cache>; the file has ${stores.length}, from 0`);
      // The pipe splits a command at spaces, which a path in normal form may hold.
      const url = words.join(' ');
      if (!/^https?:\/\/[^/]+\//.test(url)) throw new Error(`"${url}" is not a URL such as http://example.org/news`);
      store.remove(url);
    },
  },
});
