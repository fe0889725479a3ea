import http2, { type IncomingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { afterReading } from '../../base/timing/turn.js';
import { compatibleTransport, Http2Transport } from '../exchange/http2-transport.js';
import { NodeTransport } from '../exchange/node-transport.js';
import { MAX_HEADER_BYTES } from '../request/read-request.js';
import type { Connection } from './connection.js';
import { type Dispatcher, MAX_OPEN_REQUESTS } from './dispatcher.js';
import { settingUpdater } from './http2-setting.js';
import { StreamSocket } from './stream-socket.js';
import { manageUploadWindows, SMALL_WINDOW } from './upload-windows.js';

/** More than fit into the limit on headers, which is then the only one. HTTP/2 counts 32 bytes extra for each. */
const MAX_HEADER_PAIRS = Math.ceil(MAX_HEADER_BYTES / 3);
const OPTIONS = {
  settings: {
    maxConcurrentStreams: MAX_OPEN_REQUESTS,
    maxHeaderListSize: MAX_HEADER_PAIRS * 48,
    initialWindowSize: SMALL_WINDOW,
    enableConnectProtocol: true,
  },
  maxSessionMemory: 64,
  maxHeaderListPairs: MAX_HEADER_PAIRS,
};

/** WebSockets get streams beside those for requests, in steps, and about as many as a browser opens. */
const EXTRA_STREAMS = { step: 50, most: 250 };

/** Speaks HTTP/2 on a connection whose TLS handshake has chosen it. `serveWebSocket` takes a socket that speaks HTTP/1.1. */
export function serveHttp2(
  connection: Connection,
  dispatcher: Dispatcher,
  serveWebSocket: (socket: Socket) => void,
): void {
  const session = http2.performServerHandshake(connection.socket, OPTIONS);
  const onAborted = (): void => connection.noteCancellation();
  const updateLimit = settingUpdater(session, 'maxConcurrentStreams', MAX_OPEN_REQUESTS, () => {
    const { step, most } = EXTRA_STREAMS;
    return MAX_OPEN_REQUESTS + Math.min(most, Math.floor(connection.webSockets / step) * step);
  });

  function openWebSocket(stream: ServerHttp2Stream, fields: IncomingHttpHeaders): void {
    const count = (change: number): void => {
      connection.countWebSocket(change);
      updateLimit();
    };
    count(1);
    const socket: Duplex = new StreamSocket(stream, fields, connection, connection.socket as TLSSocket);
    serveWebSocket(socket.on('close', () => count(-1)) as Socket);
  }

  connection.session = session;
  manageUploadWindows(session);
  session.on('error', ignore);
  session.on('stream', (stream: ServerHttp2Stream, fields: IncomingHttpHeaders, _flags: number, raw: string[]) => {
    stream.on('error', ignore).on('aborted', onAborted);
    if (dispatcher.draining) session.close();
    if (fields[':method'] === 'CONNECT') {
      if (stream.closed) return;
      const protocol = fields[':protocol']?.toString().toLowerCase();
      if (protocol === 'websocket') openWebSocket(stream, fields);
      else stream.respond({ ':status': protocol ? 501 : 405 }, { endStream: true });
      return;
    }
    const transport = stream.endAfterHeaders
      ? new Http2Transport(stream, fields, raw)
      : compatibleTransport(stream, fields, raw);
    const response = transport instanceof NodeTransport ? transport.output : stream;
    const exchange = dispatcher.begin(connection, transport, response);
    afterReading(() => dispatcher.answer(exchange));
  });
}

function ignore(): void {}
