import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { Request } from '../api/request.js';
import type { Exchange, Peer } from '../exchange/exchange.js';
import { type Authority, parseAuthority, parseTarget, type Target } from '../paths/target.js';
import type { Failure } from '../response/http-error.js';
import { firstRequest } from './record.js';

export const MAX_TARGET_LENGTH = 8192;
export const MAX_HEADER_BYTES = 16 * 1024;

const ROOT: Target = { path: '/', query: '' };

/** The request record, and the reason to refuse it if there is one. A refused request still has a record to log. */
export function readRequest(exchange: Exchange): { request: Request; refusal: Failure | undefined } {
  const { req, peer, service } = exchange;
  const url = req.url ?? '';
  const headers = req.httpVersionMajor === 2 ? withoutPseudoHeaders(req.headers) : req.headers;
  const target = url.length > MAX_TARGET_LENGTH ? undefined : readTarget(url);
  const named = readHost(req, headers.host, peer);
  const authority = (named && target?.authority) ?? named ?? localAuthority(peer);
  const request = firstRequest(exchange, target ?? ROOT, authority, headers, service.program.settings);

  let refusal: Failure | undefined;
  if (url.length > MAX_TARGET_LENGTH) refusal = { status: 414 };
  else if (req.httpVersionMajor === 2 && headerBytes(req) > MAX_HEADER_BYTES) refusal = { status: 431 };
  else if (!named) refusal = { status: 400, reason: 'the Host header is missing, repeated or malformed' };
  else if (url === '*' && req.method === 'OPTIONS') refusal = { status: 204 };
  else if (!target) refusal = { status: 400, reason: 'the URL is malformed' };
  else if (Number(headers['content-length'] ?? 0) > service.maxBodySize) refusal = { status: 413 };
  else if (headers['transfer-encoding'] !== undefined) refusal = checkFraming(exchange, headers['transfer-encoding']);
  return { request, refusal };
}

/** The limit that HTTP/2 announces binds only a client that has acknowledged it. */
function headerBytes({ rawHeaders }: IncomingMessage): number {
  return rawHeaders.reduce((sum, text) => sum + text.length, 0);
}

function readTarget(url: string): Target | undefined {
  if (!/[^!-"$-~]/.test(url)) return parseTarget(url);
  if (/[^!-"$-~\x80-\xff]/.test(url)) return undefined;
  // Node hands over each raw byte as one character.
  return parseTarget(url.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`));
}

/** Node's parser refuses a body with two lengths. These two cases it lets through. */
function checkFraming(exchange: Exchange, encoding: string): Failure | undefined {
  if (exchange.req.httpVersion === '1.1' && encoding.toLowerCase() === 'chunked') return undefined;
  exchange.last = true;
  return { status: 400, reason: 'the transfer encoding is not supported' };
}

let lastHost: string | undefined;
let lastAuthority: Authority | undefined;

function readHost(req: IncomingMessage, host: string | undefined, peer: Peer): Authority | undefined {
  if (host === undefined) return req.httpVersion === '1.0' ? localAuthority(peer) : undefined;
  const { rawHeaders } = req;
  let count = 0;
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index] as string;
    if (name.length !== 4 || name.toLowerCase() !== 'host') continue;
    if (++count > 1 || rawHeaders[index + 1] !== host) return undefined;
  }
  if (host !== lastHost) [lastHost, lastAuthority] = [host, parseAuthority(host)];
  return lastAuthority;
}

function localAuthority({ localAddress, port }: Peer): Authority {
  const host = localAddress.includes(':') ? `[${localAddress}]` : localAddress || 'localhost';
  return { host, text: port ? `${host}:${port}` : host };
}

function withoutPseudoHeaders(given: IncomingHttpHeaders): IncomingHttpHeaders {
  const headers: IncomingHttpHeaders = {};
  for (const name in given) if (!name.startsWith(':') && name !== '__proto__') headers[name] = given[name];
  const authority = given[':authority'];
  if (typeof authority === 'string') headers.host = authority;
  return headers;
}
