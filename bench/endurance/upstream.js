// node upstream.js PORT
// The application behind the proxy. On SIGTERM it finishes its requests, closes its WebSockets and exits.
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocketServer } from 'ws';
import { content, digest } from './content.js';

let isStopping = false;

const server = http.createServer(async (request, response) => {
  const { method, url } = request;
  const sent = await request.toArray().catch(() => []);
  if (method === 'PUT') return response.end(digest(Buffer.concat(sent)));
  if (url.startsWith('/cached/')) response.setHeader('cache-control', 'max-age=3, stale-while-revalidate=3');
  const body = content(url);
  response.write(body.subarray(0, 1000));
  if (url.includes('/slow/')) await sleep(700);
  response.end(body.subarray(1000));
});

const webSockets = new WebSocketServer({ server }).on('connection', (socket) => {
  socket.on('error', () => {}).on('message', (message) => socket.send(message));
  if (isStopping) socket.close(1001, 'restart');
});

process.on('SIGTERM', () => {
  isStopping = true;
  server.close(() => process.exit());
  for (const socket of webSockets.clients) socket.close(1001, 'restart');
  setInterval(() => server.closeIdleConnections(), 100);
});

server.listen(Number(process.argv[2]), '127.0.0.1');
