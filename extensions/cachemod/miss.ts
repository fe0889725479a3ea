import { Readable } from 'node:stream';
import { type Answer, type Awaitable, type Body, bodyLength, found, next, type Reply, type Request } from 'ozoned';
import type { Fetch } from './fetches.js';
import type { Key } from './key.js';
import { policyFor, type Rules } from './policy.js';
import { record } from './record.js';
import type { Store } from './store.js';

/** A request that missed the cache and is running the steps inside it. */
export interface Miss {
  /** As it was before the steps inside changed it, which is how later requests are compared with it. */
  readonly request: Request;
  readonly key: Key;
  restorePersonal(): void;
  readonly isConditional: boolean;
  /** Absent if its response cannot be stored in any case. */
  readonly fetch: Fetch | undefined;
}

/** Stores the response to a miss if it is cacheable, and passes it on. */
export function storeResponse(miss: Miss, response: Reply, store: Store, rules: Rules): Awaitable<Answer> {
  const { request, key, fetch } = miss;
  const skip = (why: string): Answer => {
    request.explain?.(`not stored: ${why}`);
    fetch?.end(false);
    return next();
  };
  if (!fetch) return skip('only the answer to a GET without a range or a body is');
  const policy = policyFor(request, response, rules);
  if (typeof policy === 'string') return skip(policy);
  const { body, headers } = response;
  const length = bodyLength(response);
  if ((length ?? 0) > store.maxBodyBytes) return skip('it is larger than a quarter of the cache');
  request.explain?.(`stored for ${policy.maxAge()} s${body === undefined ? ', if the page itself allows it' : ''}`);

  // Later filters may change the headers in place.
  const snapshot = { ...response, headers: structuredClone(headers) };
  const finish = (all: Body | undefined): void => {
    const whole = length === undefined || length === bodyLength({ ...snapshot, body: all ?? '' });
    fetch.end(whole && fetch.isWanted() && store.add(key, request, policy, { ...snapshot, body: all }));
  };
  if (!(body instanceof Readable)) {
    finish(body);
    return next();
  }
  const copy = record(body, store, request, (all) => (all ? finish(all) : fetch.end(request.signal.aborted)));
  const answer = found({ ...response, body: copy });
  // A 304 would end the request before the body is read, so a conditional request waits until it has been stored.
  const mayGoUnread = miss.isConditional && (headers.etag || headers['last-modified']) && !request.explain;
  return mayGoUnread ? fetch.done.then(() => answer) : answer;
}
