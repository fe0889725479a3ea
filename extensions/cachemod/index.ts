/**
 * A shared HTTP cache (RFC 9111) around a group of steps, kept in each worker's memory.
 *
 * A hit answers without running the steps. A miss runs them, with the validators of a stale response if there is one,
 * and a filter placed after them stores the response if it is cacheable and does not depend on the client's identity or
 * address. Concurrent misses for one key wait for the first (single-flight). A stale response stands in while it is
 * revalidated in the background, or when the steps fail (RFC 5861). A successful unsafe request, such as a POST,
 * invalidates its URL in every worker, and in every replica if they share a store.
 */
import { defineExtension, defineTag } from 'ozoned';
import { Cache } from './cache.js';
import { Invalidation } from './invalidation.js';
import { acrossReplicas } from './replicas.js';
import { ResponseStore } from './store.js';

/** In the order of the configuration, which is the same in every worker. */
const allStores = (): ResponseStore[] => [];

const cache = defineTag({
  description:
    'Keeps the responses of the steps inside it in memory, as a shared cache. A hit skips those steps, so put access rules before it. It cannot be nested.',
  attributes: {
    ttl: {
      type: 'duration',
      description: 'Seconds to keep a response that states no lifetime, even a 404. Default: not stored.',
    },
    heuristic: {
      type: 'boolean',
      default: false,
      description: 'Keeps such a response for a tenth of the time since its `Last-Modified`, up to a day.',
    },
    size: { type: 'size', default: '32MiB', description: 'The memory limit for this tag, per worker.' },
    query: {
      type: ['keep', 'ignore'],
      default: 'keep',
      description: '`keep` the query in the cache key, or `ignore` it. The steps inside receive it either way.',
    },
  },
  children: 'steps',
  async create({ attributes: { ttl, heuristic, size, query }, children }, context) {
    if (size < 1 || !Number.isSafeInteger(size))
      context.fail('"size" must be a number of bytes above 0', { attribute: 'size' });
    if (context.ancestors.includes('cache')) context.fail('a <cache> cannot stand inside another');
    if (children.length === 0)
      context.fail('<cache> holds no steps', { hint: 'Put the steps whose responses it should keep inside it.' });
    const rules = { ttl, heuristic, keepQuery: query === 'keep' };
    const store = new ResponseStore(size);
    const index = String(context.shared(allStores).push(store) - 1);
    const tellWorkers = (url: string): Promise<unknown> => context.broadcast('cachemod:forget', index, url);
    const invalidation = new Invalidation(acrossReplicas(tellWorkers, store, context), rules.keepQuery);
    return new Cache(store, rules, invalidation, context).around(children);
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
