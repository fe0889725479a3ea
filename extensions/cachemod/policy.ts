/** Whether a response may be stored, and for how long (RFC 9111, sections 3 and 4.2.1). */
import { STATUS_CODES } from 'node:http';
import { type Headers, isLocalFile, type Reply, type Request } from 'ozoned';
import { parseHttpDate } from 'ozoned/toolkit';
import { type Directives, listOf, parseDirectives, parseTargeted, requestDirectives, secondsOf } from './directives.js';
import { type Freshness, initialAge, statedAge, timeToLive } from './freshness.js';
import { isIdentified } from './identity.js';

/** The statuses that RFC 9110 lets a cache keep for a time of its own choosing. */
const HEURISTIC = new Set([200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501]);
const HEURISTIC_FRACTION = 0.1;
const MAX_HEURISTIC_SECONDS = 86_400;
/** These answer a range or a condition, which the key does not hold. */
const NEVER_STORED = new Set([206, 304, 412, 416]);
const FORBID_STALE = ['no-cache', 'must-revalidate', 'proxy-revalidate', 's-maxage'];

/** The attributes of one `<cache>`. */
export interface Rules {
  readonly ttl: number | undefined;
  readonly heuristic: boolean;
  readonly keepQuery: boolean;
}

export const isPublic = ({ headers }: Reply): boolean =>
  parseDirectives(headers['cache-control']).has('public') ||
  parseTargeted(headers['cdn-cache-control'])?.has('public') === true;

/** Whether a stored response could answer the request. */
export const isRead = ({ method, headers, hasBody }: Request): boolean =>
  (method === 'GET' || method === 'HEAD') && headers.upgrade === undefined && !hasBody;

/** Whether the cache key fully describes the request. */
export const isPlainGet = (request: Request): boolean =>
  request.method === 'GET' && isRead(request) && !request.headers.range;

/** The freshness of a response that has just arrived, or why it may not be stored. */
export function freshnessFor(request: Request, response: Reply, rules: Rules, requestedAt: number): Freshness | string {
  const { status, headers } = response;
  const { directives, expires } = controlsOf(response);
  const reason = whyPersonal(request, response) ?? whyUnstorable(response, directives, rules);
  if (reason) return reason;

  const stated = directives.has('no-cache') ? 0 : statedLifetime(directives, expires, headers);
  const lifetime = stated ?? assumedLifetime(status, headers, directives, rules);
  if (lifetime === undefined) return 'it has no lifetime';
  // A lifetime that this server chose starts now, however long the response took.
  const age =
    stated === undefined || response.lifetime !== undefined ? statedAge(headers) : initialAge(headers, requestedAt);
  const freshness = {
    generatedAt: Date.now() - age * 1000,
    lifetime,
    mayServeStale: !FORBID_STALE.some((name) => directives.has(name)),
    staleWhileRevalidate: secondsOf(directives.get('stale-while-revalidate')) ?? 0,
    staleIfError: secondsOf(directives.get('stale-if-error')),
  };
  const grace = freshness.mayServeStale ? Math.max(freshness.staleWhileRevalidate, freshness.staleIfError ?? 0) : 0;
  // A file is not revalidated but read again, and a `lifetime` of 0 asks that nothing be kept.
  const canRevalidate =
    (headers.etag || headers['last-modified']) && !response.source && response.lifetime === undefined;
  return timeToLive(freshness) + grace > 0 || canRevalidate ? freshness : 'it is stale, and cannot be revalidated';
}

/** The most specific source of directives is the only one that counts. */
function controlsOf({ headers, lifetime }: Reply): { directives: Directives; expires?: Headers[string] } {
  if (lifetime !== undefined) return { directives: new Map([['max-age', String(Math.ceil(lifetime))]]) };
  const general = parseDirectives(headers['cache-control'] ?? headers.pragma);
  const targeted = parseTargeted(headers['cdn-cache-control']);
  // RFC 9213 would let a targeted field override even `private`.
  return targeted && !general.has('private')
    ? { directives: targeted }
    : { directives: general, expires: headers.expires };
}

/** An invalid lifetime is 0. */
function statedLifetime(directives: Directives, expires: Headers[string], headers: Headers): number | undefined {
  const maxAge = directives.get('s-maxage') ?? directives.get('max-age');
  if (maxAge !== undefined) return secondsOf(maxAge) ?? 0;
  return expires === undefined ? undefined : Math.max(0, (parseHttpDate(expires) - dateOf(headers)) / 1000 || 0);
}

function assumedLifetime(status: number, headers: Headers, directives: Directives, rules: Rules): number | undefined {
  const unchangedFor = (dateOf(headers) - parseHttpDate(headers['last-modified'])) / 1000;
  if (rules.heuristic && unchangedFor >= 0 && (HEURISTIC.has(status) || directives.has('public'))) {
    return Math.min(Math.floor(unchangedFor * HEURISTIC_FRACTION), MAX_HEURISTIC_SECONDS);
  }
  return rules.ttl && HEURISTIC.has(status) ? rules.ttl : undefined;
}

const dateOf = ({ date }: Headers): number => parseHttpDate(date) || Date.now();

function whyPersonal(request: Request, response: Reply): string | undefined {
  if (request.personal) return 'a step inside decided on who is asking, set a cookie or added a hook';
  if (response.headers['set-cookie']?.length) return 'the response sets a cookie';
  if (isIdentified(request, listOf(response.headers.vary)) && !isPublic(response))
    return 'the request has credentials and the response is not public';
  return requestDirectives(request).has('no-store') ? 'the request says no-store' : undefined;
}

function whyUnstorable(response: Reply, directives: Directives, { keepQuery }: Rules): string | undefined {
  const { status, headers, source, body } = response;
  const forbidden = directives.has('must-understand') ? !(status in STATUS_CODES) : directives.has('no-store');
  if (forbidden || directives.has('private') || NEVER_STORED.has(status)) {
    return 'its status or its Cache-Control does not allow it';
  }
  // Such a file is closed when its request ends.
  if ([source, body].some((file) => isLocalFile(file) && !file.bytes)) return 'large files are sent from disk';
  if (/^text\/event-stream/i.test(String(headers['content-type']))) return 'it is an event stream';
  if (listOf(headers.vary).includes('*')) return 'it varies on everything';
  return !keepQuery && headers.location !== undefined ? 'a redirect may repeat the query, which is ignored' : undefined;
}
