import { Readable } from 'node:stream';
import {
  type Answer,
  type Body,
  bodyLength,
  defineExtension,
  defineTag,
  found,
  isWebSocketRequest,
  next,
  type Reply,
  type Request,
  type Settings,
  type Step,
  subResult,
} from 'ozoned';
import { policyFor } from './policy.js';
import { record } from './record.js';
import { Store } from './store.js';

/** A request that has gone inside the cache. */
interface Miss {
  readonly key: string;
  readonly wasPersonal: boolean;
  /** Lets those go on who wait for the same key. */
  release(): void;
}

const CONDITIONS = /^if-(none-match|modified-since|match|unmodified-since)$/;

const allStores = (): Store[] => [];

const cache = defineTag({
  attributes: {
    ttl: { type: 'integer' },
    size: { type: 'size', default: '32MiB' },
    query: { type: ['keep', 'ignore'], default: 'keep' },
  },
  async create({ attributes: { ttl, size, query }, children }, context) {
    if (size < 1 || !Number.isFinite(size))
      context.fail('"size" must be a number of bytes above 0', { attribute: 'size' });
    if (context.ancestors.includes('cache')) context.fail('a <cache> cannot stand inside another');
    const store = new Store(size);
    context.shared(allStores).push(store);
    const misses = new WeakMap<object, Miss>();
    const inside = subResult(await context.compile([...children, leaving(misses, store, ttl)]));

    function enter(request: Request, key: string, leads: boolean): Answer {
      const release = leads ? store.lead(key) : () => {};
      request.defer(release);
      misses.set(request.locals, { key, release, wasPersonal: request.personal });
      request.personal = false;
      if (!isStorable(request) || !Object.keys(request.headers).some((name) => CONDITIONS.test(name))) return inside;
      // An upstream must send the whole response. The server applies the client's conditions to it afterwards.
      const headers = Object.fromEntries(Object.entries(request.headers).filter(([name]) => !CONDITIONS.test(name)));
      return { ...inside, request: request.with({ headers }) };
    }

    return {
      handle(request) {
        // A retry may bring a request back to the key that it is leading.
        misses.get(request.locals)?.release();
        const key = `${idOf(request.settings)} ${query === 'ignore' ? request.origin + request.path : request.fullUrl}`;
        if (!isSafe(request) || isWebSocketRequest(request)) return enter(request, key, false);
        const hit = store.find(key, request);
        if (hit) return found(hit);
        const fetching = store.fetching(key);
        if (!fetching) return enter(request, key, isStorable(request));
        return fetching.then(() => {
          const fetched = store.find(key, request);
          return fetched ? found(fetched) : enter(request, key, false);
        });
      },
      filter(request) {
        misses.get(request.locals)?.release();
        misses.delete(request.locals);
        return inside;
      },
    };
  },
});

const isSafe = ({ method }: Request): boolean => method === 'GET' || method === 'HEAD';

const isStorable = ({ method, headers }: Request): boolean => method === 'GET' && !headers.range && !headers.upgrade;

/** The last step inside the cache. */
function leaving(misses: WeakMap<object, Miss>, store: Store, ttl: number | undefined): Step {
  function keep(request: Request, response: Reply, { key, release }: Miss): Answer {
    const policy = isStorable(request) ? policyFor(request, response, ttl) : 'only the answer to a plain GET is';
    const length = bodyLength(response);
    request.explain?.(typeof policy === 'string' ? `not stored: ${policy}` : `stored for ${policy.maxAge()} s`);
    const snapshot = { ...response, headers: structuredClone(response.headers) };
    const finish = (body: Body | undefined): void => {
      const whole = length === undefined || length === bodyLength({ ...snapshot, body: body ?? '' });
      if (typeof policy !== 'string' && whole) store.add(key, policy, { ...snapshot, body: compact(body) });
      release();
    };
    const { body } = response;
    if (!(body instanceof Readable)) finish(body);
    else if (typeof policy === 'string' || (length ?? 0) > store.maxBodyBytes) release();
    else return found({ ...response, body: record(body, store, request, (all) => (all ? finish(all) : release())) });
    return next();
  }

  return {
    handle(request) {
      misses.get(request.locals)?.release();
      return next();
    },
    filter(request, response) {
      const miss = misses.get(request.locals);
      if (!miss) return next();
      const changes = !isSafe(request) && request.method !== 'OPTIONS' && response.status < 400;
      if (changes) store.remove(miss.key);
      const answer = keep(request, response, miss);
      request.personal ||= miss.wasPersonal;
      return answer;
    },
  };
}

/** A small buffer is a slice of a pool, all of which it would keep alive; and its maker may reuse it. */
function compact(body: Body | undefined): Body | undefined {
  return body instanceof Uint8Array ? new Uint8Array(body) : body;
}

const settingsIds = new WeakMap<Settings, number>();
let lastId = 0;

/** A rule before the cache may give some clients other settings, such as listings, and so other responses. */
function idOf(settings: Settings): number {
  if (!settingsIds.has(settings)) settingsIds.set(settings, ++lastId);
  return settingsIds.get(settings) ?? 0;
}

export default defineExtension({
  name: 'cachemod',
  description: 'keeps the responses of the steps inside it, as a shared cache',
  tags: { cache },
  commands: {
    clearcache(_, context) {
      for (const store of context.shared(allStores)) store.clear();
    },
  },
});
