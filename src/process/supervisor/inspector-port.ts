/**
 * The port behind `--inspect`. Like the HTTP ports, it belongs to the supervisor and outlives the workers.
 *
 * Each worker opens its inspector on a loopback port that the system chooses, and this forwards connections to the one
 * that serves. When another worker takes over, they are closed. That resumes a worker which is paused at a breakpoint,
 * so it can finish its requests, and it tells the debugger to attach again.
 */
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { ConfigError, reasonOf } from '../../base/diagnostics/problem.js';
import { INSPECTOR_HOST } from '../../base/system/inspector.js';

export class InspectorPort {
  readonly #server = createServer({ noDelay: true }, (client) => this.#forward(client));
  readonly #sockets = new Set<Socket>();
  readonly #port: number;
  #target: number | undefined;

  constructor(port: number) {
    this.#port = port;
  }

  /** Starts to listen, and returns the address. */
  async open(): Promise<string> {
    if (!process.features.inspector) throw new ConfigError({ message: 'this build of Node has no inspector' });
    try {
      await once(this.#server.listen(this.#port, INSPECTOR_HOST), 'listening');
    } catch (error) {
      const message = `cannot open the debugger's port ${this.#port}: ${reasonOf(error)}`;
      throw new ConfigError({ message, hint: 'Choose another with --inspect=PORT.' });
    }
    this.#server.on('error', () => {});
    return `${INSPECTOR_HOST}:${(this.#server.address() as AddressInfo).port}`;
  }

  /** Sends new connections to this port, and closes those to another. */
  forwardTo(port: number | undefined): void {
    if (port === this.#target) return;
    this.#target = port;
    for (const socket of this.#sockets) socket.destroy();
  }

  close(): void {
    this.forwardTo(undefined);
    this.#server.close();
  }

  #forward(client: Socket): void {
    if (this.#target === undefined) {
      client.destroy();
      return;
    }
    const worker = connect({ port: this.#target, host: INSPECTOR_HOST, noDelay: true });
    this.#pipe(client, worker);
    this.#pipe(worker, client);
  }

  #pipe(from: Socket, to: Socket): void {
    this.#sockets.add(from);
    from.on('error', () => to.destroy()).on('close', () => this.#sockets.delete(from));
    from.pipe(to);
  }
}
