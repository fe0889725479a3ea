import type { IncomingMessage } from 'node:http';
import type { WebSocket } from 'ws';
import { type AnswerOf, found, stopAll } from '../chain/answer.js';
import type { Request } from '../chain/request.js';
import { isWebSocketRequest } from './upgrade.js';

export interface WebSocketOptions {
  /** The subprotocols on offer, the best first. */
  readonly protocols?: readonly string[];
  /** The largest message in bytes, by default 1 MiB. */
  readonly maxPayload?: number;
}

/**
 * The answer that accepts a WebSocket, or 426 for any other request. The handshake is made only after the whole chain
 * has run, so rules and hooks treat it like any response. `onOpen` gets a socket of the `ws` package.
 *
 * @example
 * handle: (request) => acceptWebSocket(request, (socket) => socket.on('message', (data) => socket.send(data)))
 */
export function acceptWebSocket(
  request: Request,
  onOpen: (socket: WebSocket) => unknown,
  { protocols = [], maxPayload = 1024 * 1024 }: WebSocketOptions = {},
): AnswerOf<'found' | 'stop-all'> {
  if (!isWebSocketRequest(request)) return stopAll(426, { reason: 'this address takes WebSocket connections only' });
  const { 'sec-websocket-key': key = '', 'sec-websocket-version': version } = request.headers;
  if (version !== '13' || !/^[+/0-9A-Za-z]{22}==$/.test(key)) {
    return stopAll(400, { reason: 'the WebSocket handshake is malformed', headers: { 'sec-websocket-version': '13' } });
  }
  return found(async () => {
    const { WebSocketServer } = await import('ws');
    const handleProtocols = (offered: Set<string>): string | false =>
      protocols.find((one) => offered.has(one)) ?? false;
    const server = new WebSocketServer({ noServer: true, clientTracking: false, maxPayload, handleProtocols });
    return {
      status: 101,
      upgrade: (socket, headerLines) =>
        new Promise<unknown>((resolve) => {
          server.on('headers', (lines) => lines.push(...headerLines));
          server.handleUpgrade(request.raw.req as IncomingMessage, socket, Buffer.alloc(0), (opened) => {
            // `ws` closes the connection on a faulty frame; without a listener that would also end the worker.
            opened.on('error', () => {});
            resolve((async () => onOpen(opened))());
          });
        }),
    };
  });
}
