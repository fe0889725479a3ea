import type { IncomingMessage } from 'node:http';
import { isIPv6 } from 'node:net';
import type { Headers, Request } from 'ozoned';
import { forwardedHeaders } from 'ozoned/toolkit';

/** Makes `req` and its socket describe the client's request, as the steps before have left it. */
export function describeRequest(req: IncomingMessage, request: Request, url: string): void {
  const { method, ssl, remoteAddress, remotePort, port } = request;
  const headers = { ...forwardedHeaders(request) };
  // HTTP/2 needs neither header, but body parsers take a request without both for one without a body.
  if (request.hasBody && headers['content-length'] === undefined) headers['transfer-encoding'] = 'chunked';
  const lists = Object.entries(headers).map(([name, value = []]) => [name, [value].flat()] as const);
  const rawHeaders = lists.flatMap(([name, values]) => values.flatMap((value) => [name, value]));
  Object.assign(req, { method, url, headers, rawHeaders, headersDistinct: Object.fromEntries(lists), ozoned: request });

  const family = isIPv6(remoteAddress) ? 'IPv6' : 'IPv4';
  const address = () => ({ family, port });
  Object.assign(req.socket, { remoteAddress, remotePort, remoteFamily: family, localPort: port, address });
  if (ssl) Object.assign(req.socket, { encrypted: true });
}

/** Headers from Node's flat list of names and values. Its own object drops or joins those that are repeated. */
export function readHeaders(raw: readonly string[]): Headers {
  const headers: Headers = Object.create(null);
  for (let at = 0; at < raw.length; at += 2) {
    const [name, value] = [String(raw[at]).toLowerCase(), String(raw[at + 1])];
    const before = headers[name] ?? (name === 'set-cookie' ? [] : undefined);
    headers[name] = before === undefined ? value : [before, value].flat();
  }
  // These describe the connection in memory.
  const { connection, 'keep-alive': keepAlive, 'transfer-encoding': framing, ...rest } = headers;
  return rest;
}
