import { Readable } from 'node:stream';
import { type Answer, type Awaitable, type Body, bodyLength, found, next, type Reply, type Request } from 'ozoned';
import { isolatePersonal } from 'ozoned/toolkit';
import { requestDirectives } from './directives.js';
import type { Fetch } from './fetches.js';
import { type Freshness, mayServeOnError, timeToLive } from './freshness.js';
import {
  addCacheStatus,
  contradicts,
  freshened,
  hasConditions,
  servedForm,
  storedForm,
  withValidators,
} from './headers.js';
import { isIdentified } from './identity.js';
import type { Key } from './key.js';
import { freshnessFor, isPlainGet, type Rules } from './policy.js';
import { record } from './record.js';
import { compact, type Entry, type ResponseStore } from './store.js';

/** What the cache knew when it let a request through. */
export interface LookUp {
  readonly key: Key;
  /** The `fwd` parameter of `Cache-Status`. */
  readonly reason: 'uri-miss' | 'vary-miss' | 'stale' | 'request' | 'method' | 'bypass';
  /** The stored response that is too old for it. */
  readonly entry?: Entry | undefined;
  readonly inBackground?: boolean;
}

/** A request that missed the cache and is running the steps inside it. */
export class Miss {
  /** The request for the steps inside. */
  readonly forwarded: Request;
  /** As it was before those steps changed it, which is how later requests are compared with it. */
  readonly #request: Request;
  readonly #lookUp: LookUp;
  readonly #store: ResponseStore;
  readonly #rules: Rules;
  /** Absent if its response cannot be stored in any case. */
  readonly #fetch: Fetch | undefined;
  readonly #restorePersonal: () => void;
  readonly #startedAt = Date.now();

  constructor(request: Request, lookUp: LookUp, store: ResponseStore, rules: Rules) {
    this.#request = request;
    this.#lookUp = lookUp;
    this.#store = store;
    this.#rules = rules;
    this.#restorePersonal = isolatePersonal(request);
    const fetch = isPlainGet(request) ? store.fetches.begin(lookUp.key) : undefined;
    this.#fetch = fetch;
    if (fetch) request.defer(() => fetch.end(request.signal.aborted));
    // The cache needs a whole response, or a 304 for its own. The server applies the client's conditions afterwards.
    const changes = fetch && (lookUp.entry || hasConditions(request.headers));
    const validators = lookUp.entry?.reply.headers;
    this.forwarded = changes ? request.with({ headers: withValidators(request.headers, validators) }) : request;
  }

  /** Ends a miss that has no response to store. */
  abandon(): void {
    this.#fetch?.end(false);
    this.#restorePersonal();
  }

  /** Drops the old entry if the steps inside no longer stand by it. An error or a personal answer does not show that. */
  supersede(status: number): void {
    const { key, entry } = this.#lookUp;
    if (entry && this.#fetch && status < 500 && !isIdentified(this.#request, entry.varies))
      this.#store.discard(key, entry);
  }

  /** Ends a miss whose steps have ended the request. Returns the stored response if that should be sent instead. */
  recover(status: number, response: Reply | undefined): Reply | undefined {
    const unreachable = !response && (status === 502 || status === 504);
    const instead = (response && this.#confirmedBy(response)) ?? this.#staleInstead(status, unreachable);
    if (status !== 304) this.supersede(status);
    this.abandon();
    return instead;
  }

  /** Ends a miss with the response of the steps inside: stores it if it may, and gives the answer for the client. */
  complete(response: Reply): Awaitable<Answer> {
    const stale = this.#staleInstead(response.status, false);
    if (stale) {
      this.abandon();
      return found(stale);
    }
    const { key, entry, reason } = this.#lookUp;
    const isHead = this.#request.method === 'HEAD' && response.status === 200;
    if (entry && isHead && contradicts(response.headers, entry.reply.headers)) this.#store.discard(key, entry);
    const reply = this.#confirmedBy(response) ?? response;
    const freshness = this.#judge(reply);
    this.#restorePersonal();
    const parameters = `fwd=${reason}${entry ? `; fwd-status=${response.status}` : ''}`;
    if (typeof freshness !== 'string' && this.#fetch) {
      const stored = storedForm(reply);
      addCacheStatus(reply.headers, `${parameters}; stored`);
      return this.#keep(reply, stored, freshness, this.#fetch);
    }
    this.#request.explain?.(`not stored: ${freshness}`);
    this.supersede(reply.status);
    this.#fetch?.end(false);
    addCacheStatus(reply.headers, parameters);
    return reply === response ? next() : found(reply);
  }

  #confirmedBy(response: Reply): Reply | undefined {
    const { entry } = this.#lookUp;
    if (!entry || !this.#fetch || response.status !== 304) return undefined;
    // Reading it to its end frees the upstream's connection.
    if (response.body instanceof Readable) response.body.resume();
    return freshened(entry.reply, response);
  }

  #staleInstead(status: number, unreachable: boolean): Reply | undefined {
    const request = this.#request;
    const { key, entry, reason, inBackground } = this.#lookUp;
    // What failed may be an access check. And the entry may have been invalidated meanwhile.
    if (!entry || status < 500 || request.personal || this.#store.find(key, request) !== entry) return undefined;
    // A failed refresh must not replace a response that may still be served, even if the error is cacheable.
    if (!inBackground && !mayServeOnError(entry.freshness, requestDirectives(request), status, unreachable)) {
      return undefined;
    }
    return servedForm(entry, `fwd=${reason}; ${unreachable ? 'detail=unreachable' : `fwd-status=${status}`}`);
  }

  #judge(reply: Reply): Freshness | string {
    if (!this.#fetch) return 'only the answer to a GET without a range or a body is';
    if ((bodyLength(reply) ?? 0) > this.#store.maxBodyBytes) return 'it is larger than a quarter of the cache';
    return freshnessFor(this.#request, reply, this.#rules, this.#startedAt);
  }

  #keep(reply: Reply, stored: Reply, freshness: Freshness, fetch: Fetch): Awaitable<Answer> {
    const request = this.#request;
    const { key, entry, inBackground } = this.#lookUp;
    const { body, headers } = reply;
    const length = bodyLength(reply);
    request.explain?.(
      `stored for ${freshness.lifetime} s${body === undefined ? ', if the page itself allows it' : ''}`,
    );
    const finish = (all: Body | undefined): void => {
      const whole = length === undefined || length === bodyLength({ ...stored, body: all ?? '' });
      stored.body = all === entry?.reply.body ? all : compact(all);
      const added = whole && fetch.isWanted() && this.#store.add(key, request, freshness, stored);
      fetch.end(added && timeToLive(freshness) > 0);
    };
    if (!(body instanceof Readable)) {
      finish(body);
      return entry ? found(reply) : next();
    }
    const copy = record(body, this.#store, request, (all) => (all ? finish(all) : fetch.end(request.signal.aborted)));
    const answer = found({ ...reply, body: copy });
    // The request must last until the body has been stored, even if nobody will read it.
    if (inBackground) return fetch.ended.then(() => answer);
    const mayGet304 = hasConditions(request.headers) && (headers.etag || headers['last-modified']) && !request.explain;
    return mayGet304 ? fetch.done.then(() => answer) : answer;
  }
}
