import CachePolicy from 'http-cache-semantics';
import { isLocalFile, type Reply, type Request } from 'ozoned';

/** The statuses that RFC 9110 lets a cache keep for a time of its own choosing. */
const HEURISTIC = new Set([200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501]);
const OPTIONS = { shared: true, cacheHeuristic: 0, immutableMinTimeToLive: 0 };

/** The attributes of one `<cache>`. */
export interface Rules {
  readonly ttl: number | undefined;
  readonly keepQuery: boolean;
}

/** A step before the cache may have logged the client in by other means than these headers. */
export const isIdentified = ({ headers, credentials }: Request): boolean =>
  headers.authorization !== undefined || headers.cookie !== undefined || credentials !== undefined;

export const isPublic = ({ headers }: Reply): boolean => listOf(headers['cache-control']).includes('public');

/** Whether the cache key fully describes the request. */
export const isPlainGet = ({ method, headers, hasBody }: Request): boolean =>
  method === 'GET' && !headers.range && !headers.upgrade && !hasBody;

export const wantsNew = ({ headers }: Request): boolean =>
  [...listOf(headers['cache-control']), ...listOf(headers.pragma)].some((item) => /^(no-cache|max-age=0)$/.test(item));

/** The items of a header that is a list, in lower case. */
export function listOf(header: string | string[] | undefined): string[] {
  if (header === undefined) return [];
  return String(header)
    .toLowerCase()
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean);
}

/** Whether a stored response is new enough for a request. A stale one never is, whatever the client would put up with. */
export function satisfies(policy: CachePolicy, { headers }: Request): boolean {
  const control = headers['cache-control']?.toLowerCase();
  if (policy.stale()) return false;
  return control === undefined || policy.satisfiesWithoutRevalidation({ headers: { 'cache-control': control } });
}

/** How long a response may be reused, or why it may not be stored at all. */
export function policyFor(request: Request, response: Reply, rules: Rules): CachePolicy | string {
  const reason = whyUncacheable(request, response, rules);
  if (reason) return reason;
  const { status, headers, lifetime } = response;
  const { age, date, expires, pragma } = headers;
  // These two concern stale responses alone, but the library would refuse fresh ones too.
  let control = listOf(headers['cache-control'] ?? pragma).filter((item) => !/^(must|proxy)-revalidate$/.test(item));
  const statesLifetime = control.some((item) => /^(max-age|s-maxage)\b/.test(item)) || expires !== undefined;
  if (lifetime !== undefined) control = [`max-age=${lifetime}`];
  else if (rules.ttl && !statesLifetime && HEURISTIC.has(status)) control.push(`max-age=${rules.ttl}`);

  // `CachePolicy` retains its arguments, so it is given an empty request. The store matches URLs and variants.
  const cacheHeaders = structuredClone({ 'cache-control': control.join(), age, date, expires });
  const policy = new CachePolicy({ headers: {} }, { status, headers: cacheHeaders }, OPTIONS);
  if (!policy.storable()) return 'its status or its Cache-Control does not allow it';
  return policy.stale() ? 'it has no lifetime' : policy;
}

function whyUncacheable(request: Request, response: Reply, { keepQuery }: Rules): string | undefined {
  const { headers, source, body } = response;
  if (request.personal) return 'a step inside decided on who is asking, set a cookie or added a hook';
  if (headers['set-cookie']?.length) return 'the response sets a cookie';
  if (isIdentified(request) && !isPublic(response)) return 'the request has credentials and the response is not public';
  if (listOf(request.headers['cache-control']).includes('no-store')) return 'the request says no-store';
  // Such a file is closed when its request ends.
  if ([source, body].some((file) => isLocalFile(file) && !file.bytes)) return 'large files are sent from disk';
  if (/^text\/event-stream/i.test(String(headers['content-type']))) return 'it is an event stream';
  if (listOf(headers.vary).includes('*')) return 'it varies on everything';
  return !keepQuery && headers.location !== undefined ? 'a redirect may repeat the query, which is ignored' : undefined;
}
