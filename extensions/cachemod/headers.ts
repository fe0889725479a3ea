/** What becomes of a response's headers as it is stored, revalidated and served. */
import type { IncomingHttpHeaders } from 'node:http';
import { addVary, type Headers, type Reply } from 'ozoned';
import { listOf } from './directives.js';
import { ageOf, timeToLive } from './freshness.js';
import type { Entry } from './store.js';

const CONDITIONS = /^if-(none-match|modified-since|match|unmodified-since)$/;
/** RFC 9111, section 3.1. Trailers are not stored, so neither is their announcement. */
const NOT_STORED =
  /^(connection|keep-alive|te|trailer|transfer-encoding|upgrade|proxy-(connection|authenticate|authentication-info|authorization))$/;
/** These describe the stored bytes, which a filter may have encoded, so a 304 does not update them (section 3.2). */
const OF_THE_BODY = /^(etag|content-(length|encoding|range|md5|digest))$/;

/** A copy to keep, without the body. Later filters may change the original's headers in place. */
export function storedForm({ status, headers: given, source, lifetime, relayed }: Reply): Reply {
  const ofConnection = listOf(given.connection);
  const kept = Object.entries(given).filter(([name]) => !NOT_STORED.test(name) && !ofConnection.includes(name));
  const headers = structuredClone(Object.fromEntries(kept));
  if (relayed && lifetime === undefined) headers.date ??= new Date().toUTCString();
  return { status, headers, source, lifetime, relayed };
}

/** A copy to serve. `parameters` are those of `Cache-Status`. */
export function servedForm({ reply, freshness }: Entry, parameters: string): Reply {
  const headers = copyOf(reply.headers);
  // A `lifetime` applies to this cache alone. An `Age` header would shorten the `max-age` that clients are given.
  if (reply.lifetime === undefined) headers.age = String(Math.floor(ageOf(freshness)));
  addCacheStatus(headers, `${parameters}; ttl=${Math.floor(timeToLive(freshness))}`);
  return { ...reply, headers };
}

/** Adds this cache after those nearer the origin (RFC 9211). */
export function addCacheStatus(headers: Headers, parameters: string): void {
  const earlier = headers['cache-status'];
  headers['cache-status'] = [earlier || [], `ozoned; ${parameters}`].flat().join(', ');
}

export const hasConditions = (asked: IncomingHttpHeaders): boolean =>
  Object.keys(asked).some((name) => CONDITIONS.test(name));

/** Puts the validators of a stored response, if any, in place of the client's conditions (section 4.3.1). */
export function withValidators(asked: IncomingHttpHeaders, stored: Headers = {}): IncomingHttpHeaders {
  const headers = Object.fromEntries(Object.entries(asked).filter(([name]) => !CONDITIONS.test(name)));
  if (stored.etag) headers['if-none-match'] = String(stored.etag);
  if (stored['last-modified']) headers['if-modified-since'] = String(stored['last-modified']);
  return headers;
}

/** A stored response, updated by the 304 that confirms it (section 4.3.4). */
export function freshened(stored: Reply, notModified: Reply): Reply {
  const { age, date, 'cache-status': cacheStatus, ...headers } = copyOf(stored.headers);
  for (const [name, value] of Object.entries(notModified.headers)) {
    if (value !== undefined && !OF_THE_BODY.test(name)) headers[name] = value;
  }
  // The server labels any string as plain text, even the empty body of a 304.
  if (typeof notModified.body === 'string') headers['content-type'] = stored.headers['content-type'];
  // A filter such as <deflate> may have added to `Vary`, and leave a 304 alone.
  for (const name of listOf(stored.headers.vary)) addVary(headers, name);
  return { ...stored, headers, lifetime: notModified.lifetime ?? stored.lifetime };
}

/** Whether the answer to a HEAD shows that the resource has changed (section 4.3.5). */
export const contradicts = (head: Headers, stored: Headers): boolean =>
  ['etag', 'last-modified', 'content-length'].some((name) => head[name] && stored[name] && head[name] !== stored[name]);

function copyOf(given: Headers): Headers {
  const headers = { ...given };
  for (const [name, value] of Object.entries(headers)) if (Array.isArray(value)) headers[name] = [...value];
  return headers;
}
