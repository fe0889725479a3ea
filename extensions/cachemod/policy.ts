import CachePolicy from 'http-cache-semantics';
import type { Reply, Request } from 'ozoned';

/** The statuses that RFC 9110 lets a cache keep for a time of its own choosing. */
const HEURISTIC = new Set([200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501]);
const OPTIONS = { shared: true, cacheHeuristic: 0, immutableMinTimeToLive: 0 };

/** The key has told the URL apart already. A HEAD can have what a GET brought. */
export const asPolicyRequest = (headers: Request['headers']): CachePolicy.Request => ({
  method: 'GET',
  url: '/',
  headers,
});

export const isIdentified = ({ headers }: Request): boolean =>
  headers.authorization !== undefined || headers.cookie !== undefined;

export const isPublic = ({ headers }: Reply): boolean =>
  /(^|,)\s*public\s*(,|$)/i.test(String(headers['cache-control']));

/** When a response may be reused, or why it may not be stored at all. */
export function policyFor(request: Request, response: Reply, ttl: number | undefined): CachePolicy | string {
  const { status, headers, source, lifetime } = response;
  if (request.personal) return 'a step inside decided on who is asking, set a cookie or added a hook';
  if (headers['set-cookie']?.length) return 'the response sets a cookie';
  if (isIdentified(request) && !isPublic(response)) return 'the request has credentials and the response is not public';
  if (source && !source.bytes) return 'large files are sent from disk';
  if (String(headers['content-type']).startsWith('text/event-stream')) return 'it is an event stream';
  const varies = String(headers.vary ?? '')
    .toLowerCase()
    .split(',')
    .map((name) => name.trim())
    .filter(Boolean);
  if (varies.includes('*')) return 'it varies on everything';

  let control = String(headers['cache-control'] ?? '').toLowerCase();
  const statesLifetime = /\b(max-age|s-maxage)\b/.test(control) || headers.expires !== undefined;
  if (lifetime !== undefined) control = `public, max-age=${lifetime}`;
  else if (ttl && !statesLifetime && HEURISTIC.has(status)) control += `${control && ', '}max-age=${ttl}`;

  // The policy keeps what it is given, so it is given no more than it needs.
  const asked = Object.fromEntries(['host', 'cache-control', ...varies].map((name) => [name, request.headers[name]]));
  const { age, date, expires, pragma } = headers;
  const told = { 'cache-control': control, vary: varies.join(',') || undefined, age, date, expires, pragma };
  const policy = new CachePolicy(asPolicyRequest(asked), { status, headers: told }, OPTIONS);
  return policy.storable() && !policy.stale() ? policy : 'it has no lifetime, or forbids storing';
}
