import type { Failure } from '../../api/http-error.js';
import type { Request } from '../../api/request.js';
import type { Settings } from '../../api/settings.js';
import { type Authority, parseAuthority, parseTarget, type Target } from '../../base/paths/target.js';
import { bodyTooLarge } from '../../policy/refusal.js';
import type { Exchange, Peer } from '../exchange/exchange.js';
import type { Transport } from '../exchange/transport.js';
import { firstRequest } from './record.js';

export const MAX_TARGET_LENGTH = 8192;
export const MAX_HEADER_BYTES = 16 * 1024;

const ROOT: Target = { path: '/', rawPath: '/', query: '' };

/** The request record, and the reason to refuse it if there is one. A refused request still has a record to log. */
export function readRequest(
  exchange: Exchange,
  settings: Settings,
): { request: Request; refusal: Failure | undefined } {
  const { transport, peer, options } = exchange;
  const { target: url, headers } = transport;
  const target = url.length > MAX_TARGET_LENGTH ? undefined : readTarget(url);
  const named = readHost(transport, peer);
  const authority = (named && target?.authority) ?? named ?? localAuthority(peer);
  const request = firstRequest(exchange, target ?? ROOT, authority, settings);

  let refusal: Failure | undefined;
  if (url.length > MAX_TARGET_LENGTH) refusal = { status: 414 };
  else if (transport.version === '2.0' && headerBytes(transport) > MAX_HEADER_BYTES) refusal = { status: 431 };
  else if (!/^(100-continue)?$/i.test(headers.expect ?? '') && transport.version !== '1.0') refusal = { status: 417 };
  else if (!named) refusal = { status: 400, reason: 'the Host header is missing, repeated or malformed' };
  else if (url === '*' && transport.method === 'OPTIONS') refusal = { status: 204 };
  else if (!target) refusal = { status: 400, reason: 'the URL is malformed' };
  else if (!options.limitsVary && Number(headers['content-length'] ?? 0) > options.maxBodySize)
    refusal = bodyTooLarge(options.maxBodySize);
  else if (headers['transfer-encoding'] !== undefined) refusal = checkFraming(exchange, headers['transfer-encoding']);
  return { request, refusal };
}

/** The limit that HTTP/2 announces binds only a client that has acknowledged it. */
function headerBytes({ rawHeaders }: Transport): number {
  // Browsers send each cookie as a header of its own, which must count no more than it would in one line.
  return rawHeaders.reduce((sum, text, index) => sum + (index % 2 === 0 && text === 'cookie' ? 2 : text.length), 0);
}

function readTarget(url: string): Target | undefined {
  if (!/[^!-"$-~]/.test(url)) return parseTarget(url);
  if (/[^!-"$-~\x80-\xff]/.test(url)) return undefined;
  // Node hands over each raw byte as one character.
  return parseTarget(url.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`));
}

/** Node's parser refuses a body with two lengths, but lets other codings through, and `chunked` on HTTP/1.0. */
function checkFraming(exchange: Exchange, encoding: string): Failure | undefined {
  if (exchange.transport.version === '1.1' && encoding.toLowerCase() === 'chunked') return undefined;
  exchange.last = true;
  return { status: 400, reason: 'the transfer encoding is not supported' };
}

/** Most requests name the same host as the one before. */
let lastHost: string | undefined;
let lastAuthority: Authority | undefined;

function readHost({ headers: { host }, version, rawHeaders }: Transport, peer: Peer): Authority | undefined {
  if (host === undefined) return version === '1.0' ? localAuthority(peer) : undefined;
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
