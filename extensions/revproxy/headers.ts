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

/** Headers that only this proxy may set. Underscores count too, since a CGI-style upstream reads them as hyphens. */
const PROXY_OWNED = /^(host|expect|forwarded|x[-_]forwarded[-_].*|x[-_]real[-_]ip)$/;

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
  const headers = endToEnd(forwardedHeaders(request), PROXY_OWNED);
  const { origin } = request;
  const authority = origin.slice(origin.indexOf('//') + 2);
  if (keepHost) headers.host = authority;
  if (request.remoteAddress) headers['x-forwarded-for'] = request.remoteAddress;
  headers['x-forwarded-proto'] = request.ssl ? 'https' : 'http';
  headers['x-forwarded-host'] = authority;
  const via = request.protocol === 'HTTP/2.0' ? '2 ozoned' : `${request.protocol.slice('HTTP/'.length)} ozoned`;
  headers.via = headers.via ? `${headers.via}, ${via}` : via;
  if (request.headers.te && /\btrailers\b/i.test(String(request.headers.te))) headers.te = 'trailers';
  return headers;
}
