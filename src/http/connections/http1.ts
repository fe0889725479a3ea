import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { afterReading } from '../../base/timing/turn.js';
import { NodeTransport } from '../exchange/node-transport.js';
import { responseForUpgrade, UpgradableMessage } from '../exchange/upgrade.js';
import { MAX_HEADER_BYTES } from '../request/read-request.js';
import { onClientError } from './client-error.js';
import type { Connection } from './connection.js';
import { type Dispatcher, MAX_OPEN_REQUESTS } from './dispatcher.js';
import { connectionOf } from './open-connections.js';

/** Makes the function that speaks HTTP/1 on a socket, with Node's parser. */
export function createHttp1(dispatcher: Dispatcher): (socket: Socket) => void {
  function begin(connection: Connection, req: IncomingMessage, res: ServerResponse, upgradable: boolean): void {
    if (connection.exchanges.length >= MAX_OPEN_REQUESTS) {
      connection.socket.destroy();
      return;
    }
    const exchange = dispatcher.begin(connection, new NodeTransport(req, res), res);
    exchange.upgradable = upgradable;
    exchange.last ||= upgradable;
    if (!res.shouldKeepAlive && !upgradable) lingerAfter(req);
    const answer = (): void => dispatcher.answer(exchange);
    // A pipelined request waits for the one before, so that one connection cannot hold many files or upstreams open.
    if (res.socket) afterReading(answer);
    else res.once('socket', () => afterReading(answer));
  }

  // `Connection` keeps every timeout, and `readRequest` checks the host.
  const server = http.createServer({
    IncomingMessage: UpgradableMessage,
    maxHeaderSize: MAX_HEADER_BYTES,
    keepAliveTimeout: 0,
    requireHostHeader: false,
  });
  const onRequest = (req: IncomingMessage, res: ServerResponse): void =>
    begin(connectionOf(req.socket), req, res, false);
  Object.assign(server, { maxHeadersCount: 0, httpAllowHalfOpen: true });
  server
    .on('request', onRequest)
    .on('checkContinue', onRequest)
    .on('checkExpectation', onRequest)
    .on('upgrade', (req, socket, head) => {
      const connection = connectionOf(socket);
      if (connection.exchanges.length > 0) socket.destroy();
      else begin(connection, req, responseForUpgrade(req, head), true);
    })
    .on('clientError', (error, socket) => onClientError(error, socket, connectionOf(socket)));

  return (socket) => {
    server.emit('connection', socket);
    // Reading a PROXY header has paused it.
    socket.resume();
  };
}

/**
 * A lingering close. Node destroys the socket after the last response, and a client that is still sending its body would get a
 * reset in place of the 413 or 401. `Connection` bounds the wait.
 */
function lingerAfter(req: IncomingMessage): void {
  const { socket } = req;
  const close = socket.destroySoon.bind(socket);
  socket.destroySoon = () => {
    // With nothing left to send, closing sends the same FIN as a `shutdown` before it. TLS has an alert to send first.
    if (req.complete) return socket.writableLength === 0 && !('encrypted' in socket) ? void socket.destroy() : close();
    socket.end();
    req.once('end', close);
  };
}
