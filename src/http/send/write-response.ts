import { Readable } from 'node:stream';
import { bodyLength, type Headers, isLocalFile, isOnDisk, type Reply } from '../../api/reply.js';
import { boundedWarning } from '../../base/logging/bounded-warning.js';
import type { Exchange } from '../exchange/exchange.js';
import { headerLines } from '../exchange/node-transport.js';
import { bandwidthLimitOf } from './pace.js';
import { PIECE_BYTES, sendFile, sendStream } from './send-body.js';

/** Headers about the connection and the body's framing, which the server alone decides. */
export const FRAMING = new Set([
  'connection',
  'content-length',
  'http2-settings',
  'keep-alive',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/**
 * Sends a response. Throws before anything is sent if its headers are invalid. The promise, if there is one,
 * rejects if the body fails, and the caller must then break the response off.
 */
export function writeResponse(exchange: Exchange, reply: Reply): Promise<void> | undefined {
  const { transport } = exchange;
  const { method, output } = transport;
  const http2 = transport.version === '2.0';
  const { status, body } = reply;
  if (status === 101 && reply.upgrade)
    return switchProtocols(exchange, wireHeaders(reply.headers, false), reply.upgrade);
  const bodiless = status === 204 || status === 205 || status === 304;
  // `ozoned explain` shows no body, and one may be huge or endless.
  const sendsBody = !bodiless && method !== 'HEAD' && !exchange.explain;
  // Without a body, only the answer to a HEAD can know a length other than 0.
  const length = body === undefined && method !== 'HEAD' ? 0 : bodyLength(reply);

  const headers = wireHeaders(reply.headers, http2);
  if (reply.relayed && headers['x-accel-redirect'] !== undefined) removeAccelRedirect(exchange, headers);
  if (status === 205) headers['content-length'] = '0';
  else if (!bodiless && length !== undefined) headers['content-length'] = String(length);
  if (exchange.last && !http2) headers.connection = 'close';
  const withTrailers = reply.trailers !== undefined && sendsBody && body instanceof Readable;
  if (reply.trailers && sendsBody && length === undefined && transport.version === '1.1')
    headers.trailer = reply.headers.trailer ?? [];
  transport.writeHead(status, headers, withTrailers);

  const content = isLocalFile(body) ? (body.bytes ?? body) : body;
  if (!sendsBody || content === undefined) output.end();
  else if (isOnDisk(content)) return sendFile(exchange, content);
  else if (isLocalFile(content)) return sendStream(exchange, content.stream(), length);
  else if (content instanceof Readable) return sendStream(exchange, content, length, reply.trailers);
  else if (content.length > PIECE_BYTES || bandwidthLimitOf(exchange))
    return sendStream(exchange, Readable.from([content]), length);
  else {
    exchange.sent = length ?? 0;
    // With a string, Node would write the head as UTF-8 too, and so change its bytes.
    output.end(typeof content === 'string' ? Buffer.from(content) : content);
  }
  return undefined;
}

const warnOfAccel = boundedWarning();

/** A download's query often holds a signature, which does not belong in a log. */
const withoutQuery = (url: string): string => url.replace(/\?.*/, '');

/** A gateway meant this header for its server, and it would show the client an internal path. */
function removeAccelRedirect({ options, transport }: Exchange, headers: Headers): void {
  const value = withoutQuery(String(headers['x-accel-redirect']));
  delete headers['x-accel-redirect'];
  const message =
    `removed "X-Accel-Redirect: ${value}" and sent no file, since no <accel> took it. After the gateway, write ` +
    '<accel path="..." dir="..."/>, or <accel pass="true"/> if a server in front of this one sends the file';
  warnOfAccel(options.logger, value, { path: withoutQuery(transport.target) }, message);
}

function wireHeaders(given: Headers, http2: boolean): Headers {
  const headers: Headers = {};
  for (const name in given) {
    const value = given[name];
    if (value === undefined || FRAMING.has(name)) continue;
    // Node's HTTP/2 refuses a list for many headers.
    headers[name] = http2 && Array.isArray(value) && name !== 'set-cookie' ? value.join(', ') : value;
  }
  return headers;
}

/** Hands the socket over. The promise rejects if `upgrade` fails, and the caller must then close the connection. */
function switchProtocols(exchange: Exchange, headers: Headers, upgrade: NonNullable<Reply['upgrade']>): Promise<void> {
  if (!exchange.upgradable)
    throw new Error('status 101 is only for a request that asks for a WebSocket or another upgrade');
  const lines = headerLines(headers);
  exchange.abandoned = true;
  return Promise.resolve(upgrade(exchange.transport.takeSocket(), lines)).then(() => {});
}
