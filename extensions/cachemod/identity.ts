/** Whether a request says who its client is. Its response is then that client's own, unless it says otherwise. */
import { LRUCache } from 'lru-cache';
import type { Request } from 'ozoned';
import { forwardedHeaders } from 'ozoned/toolkit';

/** Connections that have carried an NTLM or Negotiate login. Their later requests have no credentials of their own. */
const loggedIn = new LRUCache<number, true>({ max: 4096 });

export function noteConnectionLogin({ headers: { authorization }, connectionId }: Request): void {
  if (authorization && /^(ntlm|negotiate)\b/i.test(authorization)) loggedIn.set(connectionId, true);
}

/** A vouched header that is among `varies` does not count, since it keeps the clients' variants apart. */
export function isIdentified(request: Request, varies: readonly string[] = []): boolean {
  const { headers, credentials, locals, connectionId } = request;
  // An application that reads cookies rarely says so with `Vary`.
  if (headers.authorization !== undefined || headers.cookie !== undefined) return true;
  if (credentials !== undefined || locals.admitted || loggedIn.has(connectionId)) return true;
  if (forwardedHeaders(request) === headers) return false;
  const vouched = forwardedHeaders(request.with({ headers: {}, configuredHeaders: {} }));
  return Object.keys(vouched).some((name) => !varies.includes(name));
}
