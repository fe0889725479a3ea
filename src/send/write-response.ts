import { Readable } from 'node:stream';
import type { Exchange } from '../exchange/exchange.js';
import { switchProtocols } from '../exchange/upgrade.js';
import { bodyLength, type Headers, isLocalFile, isOnDisk, type Reply } from '../response/reply.js';
import { PIECE_BYTES, sendFile, sendStream } from './send-body.js';

/** Headers about the connection and the body's framing, which the server alone decides. */
const FRAMING = new Set([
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
  const { req, res } = exchange;
  const { status, body } = reply;
  if (status === 101 && reply.upgrade)
    return switchProtocols(exchange, wireHeaders(reply.headers, false), reply.upgrade);
  const bodiless = status === 204 || status === 205 || status === 304;
  // `ozoned explain` shows no body, and one may be huge or endless.
  const sendsBody = !bodiless && req.method !== 'HEAD' && !exchange.explain;
  // Without a body, only the answer to a HEAD can know a length other than 0.
  const length = body === undefined && req.method !== 'HEAD' ? 0 : bodyLength(reply);

  const headers = wireHeaders(reply.headers, req.httpVersionMajor === 2);
  if (status === 205) headers['content-length'] = '0';
  else if (!bodiless && length !== undefined) headers['content-length'] = String(length);
  if (exchange.last && req.httpVersionMajor === 1) headers.connection = 'close';
  res.writeHead(status, headers);

  const content = isLocalFile(body) ? (body.bytes ?? body) : body;
  if (!sendsBody || content === undefined) res.end();
  else if (isOnDisk(content)) return sendFile(exchange, content);
  else if (isLocalFile(content)) return sendStream(exchange, content.stream(), length);
  else if (content instanceof Readable) return sendStream(exchange, content, length);
  else if (content.length > PIECE_BYTES) return sendStream(exchange, Readable.from([content]), length);
  else {
    exchange.sent = length ?? 0;
    res.end(content);
  }
  return undefined;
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
