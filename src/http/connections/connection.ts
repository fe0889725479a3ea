import type { X509Certificate } from 'node:crypto';
import type { ServerHttp2Session } from 'node:http2';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { AccessLog } from '../../base/logging/access-log.js';
import type { Port } from '../../base/ports/port.js';
import type { Exchange, Peer } from '../exchange/exchange.js';
import { destroyLater } from '../exchange/http2-reset.js';
import { resetUnlessClosing } from '../exchange/node-transport.js';
import type { ProxiedClient } from './proxy-protocol.js';

/** How long a connection may wait, in milliseconds. */
export interface Timeouts {
  /** For the client to finish a request's head, or to read more of a response. */
  readonly client: number;
  /** For the first byte of the first request. */
  readonly first: number;
  /** Between requests. */
  readonly idle: number;
}

/** How long a client may go on sending a body that has already been answered. Closing at once could lose the answer. */
const LINGER_MS = 5000;
const PROBE_AFTER_MS = 60_000;

/** A token bucket against Rapid Reset: a cancelled HTTP/2 request costs the client little and is not an open stream. */
const RESET_BURST = 500;
const RESETS_PER_SECOND = 30;

let connections = 0;

/**
 * A client's connection, with the same timeouts for HTTP/1 and HTTP/2.
 *
 * It has no timer of its own. `check` is called a few times a second, and compares the bytes read and written with what
 * it saw the time before. With no request open, the connection is either idle, or part of a head has arrived; a head
 * must be complete within the client timeout however slowly it trickles in (slowloris). With requests open, each
 * response must make progress within that time. Request bodies are timed where they are read.
 */
export class Connection implements Peer {
  readonly id = ++connections;
  readonly ssl: boolean;
  readonly port: number;
  remoteAddress: string;
  remotePort: number;
  clientCa: string | undefined = undefined;
  clientCertificate: X509Certificate | undefined = undefined;
  /** Replaced by the TLS socket once the handshake is done. */
  socket: Socket;
  session: ServerHttp2Session | undefined = undefined;
  /** How many of its HTTP/2 streams are WebSockets. Each is a connection of its own. */
  webSockets = 0;
  /** Set if it is such a stream. */
  protocol: 'HTTP/2.0' | undefined = undefined;
  /** Its index among the open connections. */
  slot = 0;
  /** The requests that have not been answered in full. */
  readonly exchanges: Exchange[] = [];
  readonly #tcp: Socket;
  readonly #accessLog: AccessLog | undefined;
  #previous: Exchange | undefined = undefined;
  /** What `#received` was when the last request had come in whole. */
  #receivedBefore = 0;
  #waitingSince: number | undefined = performance.now();
  #headSince: number | undefined = undefined;
  #isProbed = false;
  #resets = 0;
  #resetAt = 0;
  #progress: WeakMap<Exchange, { flushed: number; at: number }> | undefined = undefined;

  constructor(socket: Socket, { ssl, number }: Pick<Port, 'ssl' | 'number'>, accessLog: AccessLog | undefined) {
    this.#accessLog = accessLog;
    this.socket = socket;
    this.#tcp = socket;
    this.ssl = ssl;
    this.port = number;
    this.remoteAddress = plainAddress(socket.remoteAddress);
    this.remotePort = socket.remotePort ?? 0;
  }

  get localAddress(): string {
    return plainAddress(this.#tcp.localAddress);
  }

  /** Takes over what a PROXY header says. Its bytes are not the start of a request. */
  setProxiedClient(client: ProxiedClient | undefined): void {
    this.remoteAddress = client?.address ?? this.remoteAddress;
    this.remotePort = client?.port ?? this.remotePort;
    this.#receivedBefore = this.socket.bytesRead - this.socket.readableLength;
  }

  setSecure(socket: TLSSocket, clientCa: string | undefined): void {
    this.socket = socket;
    this.#receivedBefore = 0;
    this.clientCa = clientCa;
    if (clientCa && socket.authorized) this.clientCertificate = socket.getPeerX509Certificate();
  }

  /** The connection for one of its streams, which has the same client. */
  forStream(socket: Socket): Connection {
    const made = new Connection(socket, { ssl: this.ssl, number: this.port }, this.#accessLog);
    const { clientCa, clientCertificate } = this;
    return Object.assign(made, { clientCa, clientCertificate, protocol: 'HTTP/2.0' });
  }

  countWebSocket(change: number): void {
    this.webSockets += change;
    this.#waitingSince = this.#headSince = undefined;
    this.#receivedBefore = this.#received;
  }

  /** Logs a request that was refused before it could be read. */
  logRefusal(status: number, bytes = 0): void {
    const ms = Math.round(performance.now() - (this.#headSince ?? performance.now()));
    const unknown = {
      user: undefined,
      host: '',
      method: '-',
      target: '',
      protocol: '-',
      referer: undefined,
      userAgent: undefined,
    };
    this.#accessLog?.({ remoteAddress: this.remoteAddress, ...unknown, status, bytes, ms });
  }

  begin(exchange: Exchange): void {
    this.exchanges.push(exchange);
    this.#waitingSince = undefined;
    this.#headSince = undefined;
  }

  finish(exchange: Exchange): void {
    const index = this.exchanges.indexOf(exchange);
    if (index === this.exchanges.length - 1) this.exchanges.pop();
    else if (index >= 0) this.exchanges.splice(index, 1);
    this.#previous = exchange;
    this.#receivedBefore = this.#received;
    exchange.end();
  }

  /** Ends its requests. A closed socket stays until a full collection, and must not keep the last of them. */
  closed(): void {
    for (const exchange of [...this.exchanges]) this.finish(exchange);
    this.#previous = undefined;
  }

  /** Drops a client that cancels requests faster than any browser would. */
  noteCancellation(): void {
    const now = performance.now();
    this.#resets = Math.max(0, this.#resets - ((now - this.#resetAt) / 1000) * RESETS_PER_SECOND) + 1;
    this.#resetAt = now;
    if (this.#resets <= RESET_BURST || this.socket.destroyed) return;
    if (this.session) destroyLater(this.session);
    this.socket.destroy();
  }

  /** Grows when a request begins to arrive. On HTTP/2, pings and window updates must not count. */
  get #received(): number {
    return this.session ? (this.session.state.lastProcStreamID ?? 0) : this.socket.bytesRead;
  }

  check(now: number, timeouts: Timeouts): void {
    // TCP keep-alive takes several system calls, which a connection that is gone by now has been spared.
    if (!this.#isProbed) this.#tcp.setKeepAlive(true, PROBE_AFTER_MS);
    this.#isProbed = true;
    if (this.exchanges.length + this.webSockets === 0) this.#checkWaiting(now, timeouts);
    for (const exchange of this.exchanges) if (!exchange.abandoned) this.#checkSending(exchange, now, timeouts);
  }

  #checkWaiting(now: number, timeouts: Timeouts): void {
    this.#waitingSince ??= now;
    const waited = now - this.#waitingSince;
    const previous = this.#previous;
    if (previous && !this.session && !previous.transport.complete) {
      this.#receivedBefore = Number.POSITIVE_INFINITY;
      if (waited > Math.min(LINGER_MS, timeouts.client)) this.socket.destroy();
      return;
    }
    this.#receivedBefore = Math.min(this.#receivedBefore, this.#received);
    if (this.#received > this.#receivedBefore) {
      this.#headSince ??= previous ? now : this.#waitingSince;
      if (now - this.#headSince > timeouts.client) this.#timeOut();
    } else if (waited > (previous ? timeouts.idle : timeouts.first)) {
      // On HTTP/2 this sends GOAWAY and does not wait for the peer.
      this.session?.destroy();
      if (!this.session || waited > timeouts.idle + 1000) this.socket.destroy();
    }
  }

  #timeOut(): void {
    const inTlsHandshake = this.ssl && this.socket === this.#tcp;
    const speaksHttp1 = !this.session && !inTlsHandshake;
    if (speaksHttp1)
      this.socket.write('HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-length: 0\r\n\r\n');
    if (!inTlsHandshake && !this.socket.destroyed) this.logRefusal(408);
    this.socket.destroy();
  }

  #checkSending(exchange: Exchange, now: number, timeouts: Timeouts): void {
    const { output } = exchange.transport;
    const unsent = output.writableLength;
    const flushed = exchange.sent - unsent;
    this.#progress ??= new WeakMap();
    const seen = this.#progress.get(exchange);
    if (seen?.flushed !== flushed) {
      this.#progress.set(exchange, { flushed, at: now });
    } else if (unsent === 0 && !output.writableEnded) {
      seen.at = now;
      // A client may close its side and still read, but if nothing is on its way either, it has most likely left.
      if (this.socket.readableEnded) this.socket.destroy();
    } else if (now - seen.at > timeouts.client) {
      // A stream cannot be reset through a connection that is itself blocked.
      if (this.session && this.socket.writableLength === 0 && now - seen.at < timeouts.client + 1000)
        exchange.transport.abort();
      else this.#reset();
    }
  }

  /** After an orderly close, the kernel would keep megabytes for minutes, for a client that does not read. */
  #reset(): void {
    if (this.#tcp.remotePort) resetUnlessClosing(this.socket, this.#tcp);
    this.socket.destroy();
  }
}

function plainAddress(address = ''): string {
  return address.startsWith('::ffff:') && address.includes('.') ? address.slice(7) : address;
}
