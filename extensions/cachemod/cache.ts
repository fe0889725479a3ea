import {
  type Answer,
  type Awaitable,
  andThen,
  type Chain,
  type Context,
  type Element,
  found,
  next,
  type Reply,
  type Request,
  type Step,
  stopAll,
  subResult,
} from 'ozoned';
import { parseDuration } from 'ozoned/toolkit';
import { requestDirectives } from './directives.js';
import { mayServeWhileRevalidating, satisfies, timeToLive } from './freshness.js';
import { servedForm } from './headers.js';
import { noteConnectionLogin } from './identity.js';
import type { Invalidation } from './invalidation.js';
import { type Key, keyOf } from './key.js';
import { type LookUp, Miss } from './miss.js';
import { isRead, type Rules } from './policy.js';
import type { Entry, ResponseStore } from './store.js';

/** How many others' fetches a request waits for, one after another, before it makes its own. */
const MAX_WAITS = 3;
/** No connection limit bounds background runs. Past this many, a stale response is revalidated while its client waits. */
const MAX_REFRESHES = 64;

/** One `<cache>`: decides between a stored response and the steps inside. */
export class Cache {
  readonly #store: ResponseStore;
  readonly #rules: Rules;
  readonly #invalidation: Invalidation;
  readonly #context: Context;
  readonly #misses = new WeakMap<object, Miss>();
  /** The entries that are being revalidated in the background. */
  readonly #refreshing = new Set<Entry>();
  #inside: Chain = [];
  #refreshTimeout = 0;

  constructor(store: ResponseStore, rules: Rules, invalidation: Invalidation, context: Context) {
    this.#store = store;
    this.#rules = rules;
    this.#invalidation = invalidation;
    this.#context = context;
  }

  /** Compiles the steps inside, and returns the step that stands for the whole tag. */
  async around(children: readonly Element[]): Promise<Step> {
    const last: Step = {
      handle: (request, status) => {
        request.explain?.('no step inside has a response');
        const miss = this.#takeMiss(request);
        miss?.supersede(status);
        miss?.abandon();
        return next();
      },
      filter: (request, response) => {
        const answer = this.#takeMiss(request)?.complete(response) ?? next();
        return andThen(this.#invalidation.settle(request, response.status, response.headers), () => answer);
      },
    };
    this.#inside = await this.#context.compile([...children, last]);
    this.#refreshTimeout = longestTimeout(children);
    return {
      handle: (request, status) => {
        this.#enter(request);
        const key = keyOf(request, status, this.#rules.keepQuery);
        if (isRead(request)) return this.#lookUp(request, key, status, MAX_WAITS);
        return this.#forward(request, { key, reason: /^(GET|HEAD)$/.test(request.method) ? 'bypass' : 'method' });
      },
      filter: (request) => {
        request.explain?.('the response comes from an earlier step, and is not stored');
        this.#enter(request);
        return subResult(this.#inside);
      },
    };
  }

  #enter(request: Request): void {
    // A retry may bring a request back to the key that it is fetching.
    this.#takeMiss(request)?.abandon();
    this.#invalidation.watch(request);
    noteConnectionLogin(request);
  }

  #takeMiss({ locals }: Request): Miss | undefined {
    const miss = this.#misses.get(locals);
    this.#misses.delete(locals);
    return miss;
  }

  #lookUp(request: Request, key: Key, status: number, waits: number): Awaitable<Answer> {
    const asked = requestDirectives(request);
    const result = this.#store.find(key, request);
    const entry = typeof result === 'string' ? undefined : result;
    if (entry && satisfies(entry.freshness, asked)) {
      return found(servedForm(entry, waits < MAX_WAITS ? 'fwd=miss; collapsed' : 'hit'));
    }
    const canRefresh = entry && (this.#refreshing.has(entry) || this.#refreshing.size < MAX_REFRESHES);
    if (canRefresh && mayServeWhileRevalidating(entry.freshness, asked)) {
      return found(() => this.#serveAndRefresh(request, key, status, entry));
    }
    if (asked.has('only-if-cached')) return stopAll(504, { reason: 'the response is not in the cache' });

    // Waiting is of no use if the response will have to be revalidated again.
    const mayShare = !asked.has('no-cache') && asked.get('max-age') !== '0' && entry?.freshness.lifetime !== 0;
    const leader = waits > 0 && mayShare ? this.#store.fetches.leader(key) : undefined;
    if (leader) {
      return leader.done.then((tryAgain) =>
        request.signal.aborted ? { kind: 'close' } : this.#lookUp(request, key, status, tryAgain ? waits - 1 : 0),
      );
    }
    if (typeof result === 'string') return this.#forward(request, { key, reason: result });
    return this.#forward(request, { key, entry, reason: timeToLive(result.freshness) > 0 ? 'request' : 'stale' });
  }

  #forward(request: Request, lookUp: LookUp): Answer {
    request.explain?.(`nothing is stored for ${lookUp.key.url}`);
    const miss = new Miss(request, lookUp, this.#store, this.#rules);
    this.#misses.set(request.locals, miss);
    return {
      ...subResult(this.#inside),
      // A hit cannot repeat the changes that the steps inside make to the request, so a miss discards them too.
      request: miss.forwarded,
      recover: (status, response) => {
        void this.#invalidation.settle(request, status, response?.headers)?.catch(() => {});
        return this.#takeMiss(request)?.recover(status, response);
      },
    };
  }

  #serveAndRefresh(request: Request, key: Key, status: number, entry: Entry): Reply {
    if (!this.#refreshing.has(entry)) {
      this.#refreshing.add(entry);
      // The refresh is the cache's own request, for the whole response, whatever this client asked for.
      const kept = Object.entries(request.headers).filter(([name]) => !/^((if-)?range|cache-control)$/.test(name));
      const whole = request.with({ method: 'GET', headers: Object.fromEntries(kept) });
      const handle = (copy: Request): Answer =>
        this.#forward(copy, { key, entry, reason: 'stale', inBackground: true });
      const run = { handle, status, timeout: this.#refreshTimeout };
      void this.#context.runInBackground(whole, run).then(() => this.#refreshing.delete(entry));
    }
    return servedForm(entry, 'hit');
  }
}

/** The longest `timeout`, in seconds, of these tags and those inside them. A gateway's 0 means no limit. */
function longestTimeout(elements: readonly Element[]): number {
  const own = ({ attributes: { timeout = '' } }: Element): number => {
    try {
      return parseDuration(timeout) || Number.POSITIVE_INFINITY;
    } catch {
      // The tag has none, or gives the attribute another meaning.
      return 0;
    }
  };
  return Math.max(0, ...elements.flatMap((element) => [own(element), longestTimeout(element.children)]));
}
