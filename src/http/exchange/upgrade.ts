import { IncomingMessage, ServerResponse } from 'node:http';
import type { Request } from '../../api/request.js';

const ASKED = Symbol('upgrade');

/**
 * Node stops parsing a connection at any `Upgrade`, body and all. Here a request with a body stays an ordinary one, and so
 * does an offer of `h2c`, through which a client could talk to an upstream past every rule.
 */
export class UpgradableMessage extends IncomingMessage {
  declare [ASKED]: boolean | null;

  get upgrade(): boolean {
    if (!this[ASKED]) return false;
    const { upgrade = '', 'content-length': length = '0', 'transfer-encoding': chunked } = this.headers;
    return this.method === 'CONNECT' || (!/h2c/i.test(upgrade) && length === '0' && !chunked);
  }

  set upgrade(asked: boolean | null) {
    this[ASKED] = asked;
  }
}

/** Whether a request asks for a WebSocket, so that a step may answer it with status 101. */
export function isWebSocketRequest({ method, upgrade }: Request): boolean {
  return method === 'GET' && upgrade?.toLowerCase() === 'websocket';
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
