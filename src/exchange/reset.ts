import type { Socket } from 'node:net';

/**
 * Resets the TCP connection under `socket`, unless its orderly close has begun. libuv refuses a reset then, and Node
 * takes the socket for destroyed all the same: it keeps its descriptor and never emits `close`.
 */
export function resetUnlessClosing(socket: Socket, transport = socket): void {
  const closing = socket.writableEnded && socket.writableLength === 0;
  if (!closing && !transport.destroyed) transport.resetAndDestroy();
}
