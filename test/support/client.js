import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { onTestFinished } from 'vitest';

/** Sends a target exactly as written, on a connection of its own. Rejects if the response is broken off. */
export async function send(port, target, { body, ...options } = {}) {
  const request = http.request({ host: '127.0.0.1', port, path: target, agent: false, ...options }).end(body);
  const [response] = await once(request, 'response');
  const bytes = Buffer.concat(await response.toArray());
  return { status: response.statusCode, headers: response.headers, body: String(bytes), bytes };
}

/** A raw connection. `received` is all that has come so far; `closed` resolves to it in the end. */
export async function connect(port) {
  const socket = net.connect(port, '127.0.0.1');
  onTestFinished(() => socket.destroy());
  const peer = { socket, received: '' };
  socket.on('data', (chunk) => {
    peer.received += chunk.toString('latin1');
  });
  peer.closed = new Promise((resolve) => socket.on('error', () => {}).on('close', () => resolve(peer.received)));
  await once(socket, 'connect');
  return peer;
}

/** Starts a server on loopback until the test ends, and returns its port. */
export async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.closeAllConnections?.();
    server.close();
  });
  return server.address().port;
}

/** A loopback port on which nothing listens. */
export async function freePort() {
  const server = net.createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}
