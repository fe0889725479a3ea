import { Readable } from 'node:stream';
import { type Answer, type Awaitable, type Body, bodyLength, found, next, type Reply, type Request } from 'ozoned';
import type { Fetch } from './fetches.js';
import type { Key } from './key.js';
import { policyFor, type Rules } from './policy.js';
import { record } from './record.js';
import type { Store } from './store.js';

/** A request that has gone inside the cache. */
export interface Miss {
  /** As it was before the steps inside changed it, which is how later requests are compared with it. */
  readonly request: Request;
  readonly key: Key;
  restorePersonal(): void;
  readonly isConditional: boolean;
  /** Absent if its response cannot be stored in any case. */
  readonly fetch: Fetch | undefined;
}

/** Stores the response to a miss, if it may be, and lets it go on its way. */
export function takeIn(miss: Miss, response: Reply, store: Store, rules: Rules): Awaitable<Answer> {
  const { request, key, fetch } = miss;
  const refuse = (why: string): Answer => {
    request.explain?.(`not stored: ${why}`);
    fetch?.end(false);
    return next();
  };
  if (!fetch) return refuse('only the answer to a GET without a range or a body is');
  const policy = policyFor(request, response, rules);
  if (typeof policy === 'string') return refuse(policy);
  const { body, headers } = response;
  const length = bodyLength(response);
  if ((length ?? 0) > store.maxBodyBytes) return refuse('it is larger than a quarter of the cache');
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
  // A 304 ends the request at once, and the stream with it.
  const mayGoUnread = miss.isConditional && (headers.etag || headers['last-modified']) && !request.explain;
  return mayGoUnread ? fetch.done.then(() => answer) : answer;
}
