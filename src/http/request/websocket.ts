import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { WebSocket } from 'ws';
import { type AnswerOf, found, stopAll } from '../../api/answer.js';
import type { Request } from '../../api/request.js';
import { isWebSocketRequest } from '../exchange/upgrade.js';

const INTERNAL_ERROR = 1011;

export interface WebSocketOptions {
  /** The subprotocols on offer, the best first. */
  readonly protocols?: readonly string[];
  /** The largest message in bytes, by default 1 MiB. */
  readonly maxPayload?: number;
}

/**
 * The answer that accepts a WebSocket, or 426 for any other request. The handshake is made only after the whole chain
 * has run, so rules and hooks treat it like any response. `onOpen` gets a socket of the `ws` package. If it fails, or a
 * listener on the socket throws, that is logged and the socket is closed with code 1011.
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
  if (!isWellFormed(request.raw.req.headers)) {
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
        new Promise<void>((_, reject) => {
          server.on('headers', (lines) => lines.push(...headerLines));
          server.handleUpgrade(request.raw.req as IncomingMessage, socket, Buffer.alloc(0), (opened) => {
            const fail = (error: unknown): void => {
              opened.close(INTERNAL_ERROR);
              reject(error);
            };
            catchListeners(opened, fail);
            // `ws` closes the connection on an invalid frame, which is the client's failure and not the extension's.
            opened.on('error', () => {});
            (async () => onOpen(opened))().catch(fail);
          });
        }),
    };
  });
}

/** `ws` would refuse these too, but without the hooks and the access log seeing it. */
function isWellFormed(headers: IncomingHttpHeaders): boolean {
  const offered = headers['sec-websocket-protocol']?.split(',') ?? [];
  return (
    headers['sec-websocket-version'] === '13' &&
    /^[+/0-9A-Za-z]{22}==$/.test(headers['sec-websocket-key'] ?? '') &&
    offered.every((name) => /^[ \t]*[\w!#$%&'*+.^`|~-]+[ \t]*$/.test(name)) &&
    new Set(offered.map((name) => name.trim())).size === offered.length
  );
}

/** An exception in a listener would end the worker, and any client can cause one, such as with invalid JSON. */
function catchListeners(socket: WebSocket, fail: (error: unknown) => void): void {
  const emit = socket.emit.bind(socket);
  socket.emit = (event: string | symbol, ...args: unknown[]): boolean => {
    try {
      return emit(event, ...args);
    } catch (error) {
      fail(error);
      return true;
    }
  };
}
