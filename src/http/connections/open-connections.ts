import type { Connection } from './connection.js';

const CONNECTION = Symbol('connection');

/**
 * The open connections, and the way from a socket to its connection. With a `Set` and a `WeakMap`, closed connections
 * survive V8's young collections, and a server that gets a new connection for each request spends a third of its time
 * collecting garbage.
 */
export class OpenConnections {
  readonly #all: Connection[] = [];

  get size(): number {
    return this.#all.length;
  }

  /** A copy, so that connections may close meanwhile. */
  list(): Connection[] {
    return [...this.#all];
  }

  add(connection: Connection): void {
    connection.slot = this.#all.push(connection) - 1;
  }

  delete({ slot }: Connection): void {
    const last = this.#all.pop() as Connection;
    if (last.slot === slot) return;
    last.slot = slot;
    this.#all[slot] = last;
  }
}

export function attach(socket: object, connection: Connection): void {
  (socket as { [CONNECTION]?: Connection })[CONNECTION] = connection;
}

export const connectionOf = (socket: object): Connection => (socket as { [CONNECTION]: Connection })[CONNECTION];
