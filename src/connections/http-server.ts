import { type EventEmitter, once } from 'node:events';
import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import http2, { type IncomingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import net, { type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Configuration } from '../config/configuration.js';
import { codeOf, reasonOf } from '../diagnostics/problem.js';
import { Exchange } from '../exchange/exchange.js';
import { compatibleTransport, Http2Transport } from '../exchange/http2-transport.js';
import { NodeTransport } from '../exchange/node-transport.js';
import type { Transport } from '../exchange/transport.js';
import { responseForUpgrade, UpgradableMessage } from '../exchange/upgrade.js';
import { respond, type Service } from '../pipeline/respond.js';
import { type Bound, bindError } from '../ports/bind.js';
import { MAX_HEADER_BYTES } from '../request/read-request.js';
import { afterReading } from '../timing/turn.js';
import { Admission } from './admission.js';
import { onClientError } from './client-error.js';
import { Connection, type Timeouts } from './connection.js';
import { attach, connectionOf, OpenConnections } from './open-connections.js';
import { TlsServer } from './tls-server.js';
import { manageUploadWindows } from './upload-windows.js';

const CHECK_INTERVAL_MS = 200;
/** Pipelined requests, or HTTP/2 streams, that one connection may have open. */
const MAX_OPEN_REQUESTS = 100;
/** More than fit into the limit on headers, which is then the only one. HTTP/2 counts 32 bytes extra for each. */
const MAX_HEADER_PAIRS = Math.ceil(MAX_HEADER_BYTES / 3);
const HTTP2_OPTIONS = {
  settings: { maxConcurrentStreams: MAX_OPEN_REQUESTS, maxHeaderListSize: MAX_HEADER_PAIRS * 48 },
  maxSessionMemory: 64,
  maxHeaderListPairs: MAX_HEADER_PAIRS,
};
const BACKLOG = 4096;
/** How long an idle connection is kept for one more request once a newer worker has taken over, and on shutdown. */
const DRAIN_IDLE_MS = 5000;
const SHUTDOWN_IDLE_MS = 200;

/** Accepts connections on bound ports and turns HTTP/1.1 and HTTP/2 alike into exchanges. */
export class HttpServer {
  readonly tls: TlsServer;
  readonly #service: Service;
  readonly #admission: Admission;
  readonly #listeners: net.Server[] = [];
  readonly #connections = new OpenConnections();
  readonly #http1 = this.#createHttp1();
  readonly #maxConnections: number;
  #timeouts: Timeouts;
  #keepAlive: boolean;
  #draining = false;
  #timer: NodeJS.Timeout | undefined;
  #onEmpty: (() => void) | undefined;
  #emptied: Promise<void> | undefined;

  /** `workers` is how many processes share `<maxconnected>`. */
  constructor(service: Service, configuration: Configuration, workers: number) {
    const { clientTimeout, keepAliveTimeout, maxConnected, maxConnectionsPerAddress } = configuration.settings;
    this.#service = service;
    this.tls = new TlsServer(configuration, service.program.context, (socket, clientCa) =>
      this.#secured(socket, clientCa),
    );
    this.#admission = new Admission(maxConnectionsPerAddress, service.logger);
    this.#maxConnections = Math.ceil(maxConnected / workers);
    this.#timeouts = { client: clientTimeout * 1000, first: clientTimeout * 1000, idle: keepAliveTimeout * 1000 };
    this.#keepAlive = keepAliveTimeout > 0;
  }

  get connectionCount(): number {
    return this.#connections.size;
  }

  get requestCount(): number {
    return this.#connections.list().reduce((sum, { exchanges }) => sum + exchanges.length, 0);
  }

  async listen({ port, handle }: Bound): Promise<void> {
    const admit = this.#admission.forPort(port, ({ socket }) => {
      if (port.ssl) this.tls.accept(socket, port.number);
      else this.#serveHttp1(socket);
    });
    const options = { allowHalfOpen: !port.ssl, noDelay: true };
    const listener = net.createServer(options, (socket) => {
      const connection = new Connection(socket, port, this.#service.accessLog);
      if (this.#track(connection)) admit(connection);
    });
    this.#listeners.push(listener);
    await once(listener.listen(handle, BACKLOG), 'listening').catch((error: unknown) => {
      throw bindError(port, codeOf(error));
    });
    listener.on('error', (error) => this.#service.logger.error(`cannot accept a connection: ${reasonOf(error)}`));
    this.#timer ??= setInterval(() => {
      const now = performance.now();
      for (const connection of this.#connections.list()) connection.check(now, this.#timeouts);
    }, CHECK_INTERVAL_MS).unref();
  }

  /**
   * Stops accepting, and resolves when the last connection has ended or `seconds` have passed. Closing an idle
   * connection can cross a request that is on its way, so a gentle drain leaves it time to send one more, and answers
   * that with `Connection: close`.
   */
  async drain(seconds: number, gently: boolean): Promise<void> {
    for (const listener of this.#listeners.splice(0)) listener.close();
    const idle = Math.min(this.#timeouts.idle, gently ? DRAIN_IDLE_MS : SHUTDOWN_IDLE_MS);
    this.#timeouts = { ...this.#timeouts, idle, first: gently ? this.#timeouts.first : SHUTDOWN_IDLE_MS };
    this.#keepAlive = false;
    this.#draining = true;
    for (const { session, exchanges } of this.#connections.list()) {
      session?.close();
      const latest = exchanges.at(-1);
      if (latest) latest.last = true;
    }
    this.#emptied ??= new Promise((resolve) => {
      this.#onEmpty = resolve;
      if (this.#connections.size === 0) resolve();
    });
    const cut = (): void => {
      for (const { socket } of this.#connections.list()) socket.destroy();
    };
    const deadline = Number.isFinite(seconds) ? setTimeout(cut, seconds * 1000) : undefined;
    await this.#emptied;
    clearTimeout(deadline);
    clearInterval(this.#timer);
  }

  #track(connection: Connection): boolean {
    const { socket } = connection;
    if (this.#connections.size >= this.#maxConnections) {
      socket.destroy();
      return false;
    }
    this.#connections.add(connection);
    attach(socket, connection);
    socket.on('error', ignore).on('close', () => {
      for (const exchange of [...connection.exchanges]) connection.finish(exchange);
      this.#connections.delete(connection);
      if (this.#connections.size === 0) this.#onEmpty?.();
    });
    return true;
  }

  #secured(socket: TLSSocket, clientCa: string | undefined): void {
    // Node offers no public way from a TLS socket to the socket under it.
    const connection = connectionOf((socket as TLSSocket & { _parent: Socket })._parent);
    connection.setSecure(socket, clientCa);
    socket.disableRenegotiation();
    attach(socket, connection);
    if (socket.alpnProtocol === 'h2') this.#serveHttp2(connection);
    else this.#serveHttp1(socket);
  }

  #serveHttp1(socket: Socket): void {
    this.#http1.emit('connection', socket);
    // Reading a PROXY header has paused it.
    socket.resume();
  }

  #createHttp1(): http.Server {
    // `Connection` keeps every timeout, and `readRequest` checks the host.
    const server = http.createServer({
      IncomingMessage: UpgradableMessage,
      maxHeaderSize: MAX_HEADER_BYTES,
      keepAliveTimeout: 0,
      requireHostHeader: false,
    });
    const onRequest = (req: IncomingMessage, res: ServerResponse): void =>
      this.#beginHttp1(connectionOf(req.socket), req, res);
    Object.assign(server, { maxHeadersCount: 0, httpAllowHalfOpen: true });
    return server
      .on('request', onRequest)
      .on('checkContinue', onRequest)
      .on('checkExpectation', onRequest)
      .on('upgrade', (req, socket, head) => {
        const connection = connectionOf(socket);
        if (connection.exchanges.length > 0) socket.destroy();
        else this.#beginHttp1(connection, req, responseForUpgrade(req, head), true);
      })
      .on('clientError', (error, socket) => onClientError(error, socket, connectionOf(socket)));
  }

  #serveHttp2(connection: Connection): void {
    const session = http2.performServerHandshake(connection.socket, HTTP2_OPTIONS);
    const onAborted = (): void => connection.noteCancellation();
    connection.session = session;
    manageUploadWindows(session);
    session.on('error', ignore);
    session.on(
      'stream',
      (stream: ServerHttp2Stream, fields: IncomingHttpHeaders, _flags: number, rawHeaders: string[]) => {
        stream.on('error', ignore).on('aborted', onAborted);
        if (fields[':method'] === 'CONNECT') {
          if (!stream.closed) stream.respond({ ':status': 405 }, { endStream: true });
          return;
        }
        const transport = stream.endAfterHeaders
          ? new Http2Transport(stream, fields, rawHeaders)
          : compatibleTransport(stream, fields, rawHeaders);
        if (this.#draining) session.close();
        const exchange = this.#begin(
          connection,
          transport,
          transport instanceof NodeTransport ? transport.output : stream,
        );
        afterReading(() => this.#answer(exchange));
      },
    );
  }

  #beginHttp1(connection: Connection, req: IncomingMessage, res: ServerResponse, upgradable = false): void {
    if (connection.exchanges.length >= MAX_OPEN_REQUESTS) {
      connection.socket.destroy();
      return;
    }
    const exchange = this.#begin(connection, new NodeTransport(req, res), res);
    exchange.upgradable = upgradable;
    exchange.last ||= upgradable;
    const answer = (): void => this.#answer(exchange);
    // A pipelined request waits for the one before, so that one connection cannot hold many files or upstreams open.
    if (res.socket) afterReading(answer);
    else res.once('socket', () => afterReading(answer));
  }

  /** The exchange ends when `response` emits `close`. */
  #begin(connection: Connection, transport: Transport, response: EventEmitter): Exchange {
    const exchange = new Exchange(transport, connection, this.#service);
    exchange.last = !this.#keepAlive;
    connection.begin(exchange);
    response.on('close', () => connection.finish(exchange));
    return exchange;
  }

  #answer(exchange: Exchange): void {
    // An HTTP/2 request may be cancelled in the same packet that opened it.
    if (!exchange.ended && !exchange.transport.cancelled) respond(this.#service, exchange);
  }
}

function ignore(): void {}
