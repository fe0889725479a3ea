import type { Headers, Request } from 'ozoned';
import { forwardedHeaders } from 'ozoned/toolkit';

const HOP_BY_HOP = new Set([
  'connection',
  'http2-settings',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** Headers that a client may not set, with any punctuation in place of the hyphens. */
const PROXY_OWNED = /^(host|expect|forwarded|x[\W_]forwarded[\W_].*|x[\W_]real[\W_]ip)$/;
const NEVER_A_TRAILER = /^(content-length|authorization|cookie|x-real-.*|remote-.*)$/;

/** PHP reads `Remote_User` and `Remote.User` as `Remote-User`, and some CGI servers do so with any punctuation. */
export const hyphenated = (name: string): string => name.replace(/[\W_]/g, '-');

/** Whether a header is about one connection, so that no upstream gets it. */
export const isHopByHop = (name: string): boolean => HOP_BY_HOP.has(name) || name === 'expect';

const vouchedHeaders = (request: Request): Headers => forwardedHeaders(request.with({ headers: {} }));

/** The headers that are meant for the far end, and not for this connection alone. */
export function endToEnd(given: Readonly<Headers>, dropped?: RegExp): Headers {
  const { connection = 'keep-alive' } = given;
  const named =
    connection === 'keep-alive'
      ? undefined
      : String(connection)
          .toLowerCase()
          .split(/\s*,\s*/);
  const headers: Headers = {};
  for (const name in given) {
    if (!HOP_BY_HOP.has(name) && !named?.includes(name) && !dropped?.test(name)) headers[name] = given[name];
  }
  return headers;
}

/** `Trailer` stays, for the server to send if the client's connection can carry trailers. */
export function responseHeaders(given: Readonly<Headers>): Headers {
  const headers = endToEnd(given);
  if (given.trailer) headers.trailer = given.trailer;
  return headers;
}

export function passEarlyHints(request: Request, status: number, given: Readonly<Headers>): void {
  try {
    if (status === 103) request.earlyHints(endToEnd(given, /^content-length$/));
  } catch {
    // A hint that cannot be passed on is no reason to fail the response.
  }
}

export function upstreamHeaders(request: Request, keepHost: boolean): Headers {
  const given = forwardedHeaders(request);
  const headers = endToEnd(given, PROXY_OWNED);
  const { origin } = request;
  const authority = origin.slice(origin.indexOf('//') + 2);
  if (keepHost) headers.host = authority;
  if (request.remoteAddress) headers['x-forwarded-for'] = request.remoteAddress;
  headers['x-forwarded-proto'] = request.ssl ? 'https' : 'http';
  headers['x-forwarded-host'] = authority;
  // What a step vouches for, such as `X-Forwarded-User`, is not the client's claim.
  if (given !== request.headers) Object.assign(headers, endToEnd(vouchedHeaders(request), /^(host|expect)$/));
  const via = request.protocol === 'HTTP/2.0' ? '2 ozoned' : `${request.protocol.slice('HTTP/'.length)} ozoned`;
  headers.via = headers.via ? `${headers.via}, ${via}` : via;
  if (request.headers.te && /\btrailers\b/i.test(String(request.headers.te))) headers.te = 'trailers';
  // The configuration has the last word, even on the headers that a proxy writes itself.
  for (const name in request.configuredHeaders) {
    if (Object.hasOwn(given, name)) headers[name] = given[name];
    else delete headers[name];
  }
  return headers;
}

/** Some upstreams merge trailers into the headers, so a trailer may not say who the client is, or replace a header. */
export function upstreamTrailers(request: Request, sent: Readonly<Headers>): Headers {
  const given = endToEnd(request.raw.req.trailers ?? {}, PROXY_OWNED);
  if (Object.keys(given).length === 0) return given;
  const taken = new Set(Object.keys(sent).map(hyphenated));
  // This removes the names that a step has vouched for, even as absent.
  const unvouched = forwardedHeaders(request.with({ headers: given }));
  const isFree = (name: string): boolean => !taken.has(name) && !NEVER_A_TRAILER.test(name);
  return Object.fromEntries(
    Object.entries(given).filter(([name]) => Object.hasOwn(unvouched, name) && isFree(hyphenated(name))),
  );
}
