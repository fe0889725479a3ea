import http2, { type IncomingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import { afterReading } from '../../base/timing/turn.js';
import { compatibleTransport, Http2Transport } from '../exchange/http2-transport.js';
import { NodeTransport } from '../exchange/node-transport.js';
import { MAX_HEADER_BYTES } from '../request/read-request.js';
import type { Connection } from './connection.js';
import { type Dispatcher, MAX_OPEN_REQUESTS } from './dispatcher.js';
import { manageUploadWindows } from './upload-windows.js';

/** More than fit into the limit on headers, which is then the only one. HTTP/2 counts 32 bytes extra for each. */
const MAX_HEADER_PAIRS = Math.ceil(MAX_HEADER_BYTES / 3);
const OPTIONS = {
  settings: { maxConcurrentStreams: MAX_OPEN_REQUESTS, maxHeaderListSize: MAX_HEADER_PAIRS * 48 },
  maxSessionMemory: 64,
  maxHeaderListPairs: MAX_HEADER_PAIRS,
};

/** Speaks HTTP/2 on a connection whose TLS handshake has chosen it. */
export function serveHttp2(connection: Connection, dispatcher: Dispatcher): void {
  const session = http2.performServerHandshake(connection.socket, OPTIONS);
  const onAborted = (): void => connection.noteCancellation();
  connection.session = session;
  manageUploadWindows(session);
  session.on('error', ignore);
  session.on('stream', (stream: ServerHttp2Stream, fields: IncomingHttpHeaders, _flags: number, raw: string[]) => {
    stream.on('error', ignore).on('aborted', onAborted);
    if (fields[':method'] === 'CONNECT') {
      if (!stream.closed) stream.respond({ ':status': 405 }, { endStream: true });
      return;
    }
    const transport = stream.endAfterHeaders
      ? new Http2Transport(stream, fields, raw)
      : compatibleTransport(stream, fields, raw);
    if (dispatcher.draining) session.close();
    const response = transport instanceof NodeTransport ? transport.output : stream;
    const exchange = dispatcher.begin(connection, transport, response);
    afterReading(() => dispatcher.answer(exchange));
  });
}

function ignore(): void {}
