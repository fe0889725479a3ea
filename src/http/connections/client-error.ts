import { STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import { codeOf } from '../../base/diagnostics/problem.js';
import { errorPage } from '../../chain/error-page.js';
import type { Exchange } from '../exchange/exchange.js';
import { MAX_TARGET_LENGTH } from '../request/read-request.js';
import type { Connection } from './connection.js';

const LINGER_MS = 1000;

/** The parser reports each further packet again. */
const refused = new WeakSet<Duplex>();

/** Answers bytes that Node's parser has refused, after the whole requests before them, and closes the connection. */
export function onClientError(error: Error, socket: Duplex, connection: Connection): void {
  const open = connection.exchanges;
  if (!codeOf(error)?.startsWith('HPE_')) socket.destroy();
  if (socket.destroyed || refused.has(socket)) return;
  refused.add(socket);
  // Only the latest request can be the one whose body is at fault.
  const broken = open.find(({ transport }) => !transport.complete);
  const lastWhole = open.findLast(({ transport }) => transport.complete);
  const answer = (): void => {
    if (broken?.transport.headSent) socket.destroy();
    else refuse(error, socket, connection, broken);
  };
  if (lastWhole) lastWhole.defer(answer);
  else answer();
}

function refuse(
  error: Error & { rawPacket?: Buffer },
  socket: Duplex,
  connection: Connection,
  broken: Exchange | undefined,
): void {
  if (!socket.writable) return;
  let status = 400;
  if (codeOf(error) === 'HPE_HEADER_OVERFLOW') {
    const start = error.rawPacket?.toString('latin1', 0, MAX_TARGET_LENGTH) ?? '';
    status = /^[A-Z-]+ [^\n]*$/.test(start) ? 414 : 431;
  }
  const body = String(errorPage({ status }).body);
  const head = `connection: close\r\ncontent-type: text/html; charset=utf-8\r\ncontent-length: ${Buffer.byteLength(body)}`;
  socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${head}\r\n\r\n${body}`);
  // A request whose head was read has a log line of its own.
  if (broken) broken.response = { status, headers: {} };
  else connection.logRefusal(status, Buffer.byteLength(body));
  // Closing while the client is still sending would reset the connection and lose the answer.
  setTimeout(() => socket.destroy(), LINGER_MS).unref();
}
