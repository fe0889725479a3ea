import { once } from 'node:events';
import net, { type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { codeOf, reasonOf } from '../../base/diagnostics/problem.js';
import { type Bound, bindError } from '../../base/ports/bind.js';
import type { Configuration } from '../../config/configuration.js';
import type { Service } from '../respond.js';
import { Admission } from './admission.js';
import { Connection, type Timeouts } from './connection.js';
import { Dispatcher } from './dispatcher.js';
import { createHttp1 } from './http1.js';
import { serveHttp2 } from './http2.js';
import { attach, connectionOf, OpenConnections } from './open-connections.js';
import { TlsServer } from './tls-server.js';

const CHECK_INTERVAL_MS = 200;
const BACKLOG = 4096;
/** How long an idle connection is kept for one more request once a newer worker has taken over, and on shutdown. */
const DRAIN_IDLE_MS = 5000;
const SHUTDOWN_IDLE_MS = 200;

/** Accepts connections on bound ports, hands each to its protocol, and drains them. */
export class HttpServer {
  readonly tls: TlsServer;
  readonly #service: Service;
  readonly #admission: Admission;
  readonly #listeners: net.Server[] = [];
  readonly #connections = new OpenConnections();
  readonly #dispatcher: Dispatcher;
  readonly #serveHttp1: (socket: Socket) => void;
  readonly #maxConnections: number;
  #timeouts: Timeouts;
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
    this.#dispatcher = new Dispatcher(service, keepAliveTimeout > 0);
    this.#serveHttp1 = createHttp1(this.#dispatcher);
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
    // On Linux, connections inherit it from their port, which spares each a system call.
    const inheritsNoDelay = process.platform === 'linux' && handle.setNoDelay?.(true) === 0;
    const options = { allowHalfOpen: !port.ssl, noDelay: !inheritsNoDelay };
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
    this.#dispatcher.draining = true;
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
      connection.closed();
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
    if (socket.alpnProtocol === 'h2')
      serveHttp2(connection, this.#dispatcher, (stream) => this.#serveWebSocket(connection.forStream(stream)));
    else this.#serveHttp1(socket);
  }

  #serveWebSocket(connection: Connection): void {
    if (this.#track(connection) && this.#admission.count(connection)) this.#serveHttp1(connection.socket);
    else connection.socket.destroy();
  }
}

function ignore(): void {}
