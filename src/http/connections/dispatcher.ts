import type { EventEmitter } from 'node:events';
import { Exchange } from '../exchange/exchange.js';
import type { Transport } from '../exchange/transport.js';
import { respond, type Service } from '../respond.js';
import type { Connection } from './connection.js';

/** Pipelined requests, or HTTP/2 streams, that one connection may have open. */
export const MAX_OPEN_REQUESTS = 100;

/** Where HTTP/1 and HTTP/2 meet: makes an exchange of each request, and hands it to the pipeline. */
export class Dispatcher {
  /** Once it is set, each request is the last of its connection. */
  draining = false;
  readonly #service: Service;
  readonly #keepAlive: boolean;

  constructor(service: Service, keepAlive: boolean) {
    this.#service = service;
    this.#keepAlive = keepAlive;
  }

  /** The exchange ends when `response` emits `close`. */
  begin(connection: Connection, transport: Transport, response: EventEmitter): Exchange {
    const exchange = new Exchange(transport, connection, this.#service);
    exchange.last = this.draining || !this.#keepAlive;
    connection.begin(exchange);
    // An HTTP/2 stream outlives every young collection, through its native handle, and so would all that it refers to.
    const open = [exchange];
    response.on('close', () => {
      const closed = open.pop();
      if (closed) connection.finish(closed);
    });
    return exchange;
  }

  answer(exchange: Exchange): void {
    // An HTTP/2 request may be cancelled in the same packet that opened it.
    if (!exchange.ended && !exchange.transport.cancelled) respond(this.#service, exchange);
  }
}
