import type { Logger } from '../../base/logging/logger.js';
import { addressMatcher, clientNetwork } from '../../base/patterns/addresses.js';
import { formatPort, type Port } from '../../base/ports/port.js';
import type { Connection } from './connection.js';
import { readPreamble } from './preamble.js';
import { parseProxyHeader } from './proxy-protocol.js';

/** A flood of refused connections must not become a flood of log lines. */
const LOG_INTERVAL_MS = 10_000;

/** Finds out who is behind a new connection, and refuses those that have too many. */
export class Admission {
  readonly #maxPerAddress: number;
  readonly #logger: Logger;
  readonly #counts = new Map<string, number>();
  #loggedAt = Number.NEGATIVE_INFINITY;

  constructor(maxPerAddress: number, logger: Logger) {
    this.#maxPerAddress = maxPerAddress;
    this.#logger = logger;
  }

  /** Makes the function that hands a port's connections to `serve`, or closes them. */
  forPort(port: Port, serve: (connection: Connection) => void): (connection: Connection) => void {
    const admit = (connection: Connection): void => {
      if (this.count(connection)) serve(connection);
      else this.#refuse(connection, port, 'it has reached <maxconnectionsperaddress>');
    };
    if (!port.proxyPeers) return admit;
    const isProxy = addressMatcher(port.proxyPeers);
    return (connection) => {
      if (!port.path && !isProxy(connection.remoteAddress)) {
        this.#refuse(connection, port, 'it is not named in proxy-protocol');
        return;
      }
      readPreamble(
        connection.socket,
        parseProxyHeader,
        (client) => {
          connection.setProxiedClient(client);
          // The balancer's own connections are not a client's.
          if (client) admit(connection);
          else serve(connection);
        },
        (error) => this.#refuse(connection, port, (error as Error).message),
      );
    };
  }

  /** Counts a connection against its address until it closes, and tells whether it is within the limit. */
  count({ remoteAddress, socket }: Connection): boolean {
    if (this.#maxPerAddress === Number.POSITIVE_INFINITY || !remoteAddress) return true;
    const network = clientNetwork(remoteAddress);
    const count = this.#counts.get(network) ?? 0;
    if (count >= this.#maxPerAddress) return false;
    this.#counts.set(network, count + 1);
    socket.once('close', () => {
      const left = (this.#counts.get(network) ?? 1) - 1;
      if (left > 0) this.#counts.set(network, left);
      else this.#counts.delete(network);
    });
    return true;
  }

  #refuse({ remoteAddress, socket }: Connection, port: Port, why: string): void {
    socket.destroy();
    if (performance.now() - this.#loggedAt < LOG_INTERVAL_MS) return;
    this.#loggedAt = performance.now();
    this.#logger.warn(`refused a connection from ${remoteAddress || 'a local peer'} to ${formatPort(port)}: ${why}`);
  }
}
