import { acceptWebSocket, defineTag, next } from 'ozoned';
import type { WebSocket } from 'ws';

export const wsping = defineTag({
  attributes: { path: { required: true } },
  create: ({ attributes: { path } }) => ({
    handle: (request) => (request.subPath === path ? acceptWebSocket(request, echo) : next()),
  }),
});

function echo(socket: WebSocket): void {
  socket.on('message', (data, binary) => {
    // Or the echoes for a client that never reads would pile up in memory.
    socket.pause();
    socket.send(data, { binary }, () => socket.resume());
  });
}
