import { IncomingMessage, ServerResponse } from 'node:http';
import type { Request } from '../api/request.js';

const ASKED = Symbol('upgrade');

/**
 * Node stops parsing a connection at any `Upgrade`, body and all. This has it do so for WebSocket alone; other offers,
 * such as curl's `h2c`, stay ordinary requests.
 */
export class WebSocketOnlyMessage extends IncomingMessage {
  declare [ASKED]: boolean | null;

  get upgrade(): boolean {
    if (!this[ASKED]) return false;
    const { upgrade, 'content-length': length = '0', 'transfer-encoding': chunked } = this.headers;
    return (
      this.method === 'CONNECT' ||
      (this.method === 'GET' && upgrade?.toLowerCase() === 'websocket' && length === '0' && !chunked)
    );
  }

  set upgrade(asked: boolean | null) {
    this[ASKED] = asked;
  }
}

/** Whether a request asks for a WebSocket, so that a step may answer it with status 101. */
export function isWebSocketRequest(request: Request): boolean {
  const { req } = request.raw;
  return req instanceof WebSocketOnlyMessage && req.upgrade;
}

/** Node gives an upgrade no response, but it goes down the chain like any request and may well be refused. */
export function responseForUpgrade(req: IncomingMessage, head: Buffer): ServerResponse {
  const { socket } = req;
  if (head.length > 0) socket.unshift(head);
  const res = new ServerResponse(req);
  res.assignSocket(socket);
  socket.on('drain', () => res.emit('drain'));
  return res.on('finish', () => socket.destroySoon());
}
