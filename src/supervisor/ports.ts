import { ConfigError } from '../diagnostics/problem.js';
import { type Bound, bind } from '../ports/bind.js';
import { formatPort, type Port } from '../ports/port.js';
import type { Change } from './change.js';

/** A Unix socket is as open as a port on loopback. Its folder decides who can reach it. */
const SOCKET_MODE = 0o666;

/** The open ports. They outlive every worker, so connections wait in the kernel's queue while none accepts. */
export class Ports {
  #held = new Map<string, Bound>();

  get bound(): Bound[] {
    return [...this.#held.values()];
  }

  /** Binds those of the ports that are new. Using the change closes those that are gone. */
  async prepare(ports: readonly Port[]): Promise<{ bound: Bound[]; change: Change }> {
    const next = new Map<string, Bound>();
    const change: Change = (use) => {
      const [kept, dropped] = use ? [next, this.#held] : [this.#held, next];
      for (const [key, { handle }] of dropped) if (!kept.has(key)) handle.close();
      this.#held = kept;
    };
    try {
      for (const port of ports) {
        let key = formatPort(port);
        // Only port 0 can be asked for twice.
        while (next.has(key)) key += '+';
        const held = this.#held.get(key);
        next.set(
          key,
          held ? { handle: held.handle, port: { ...port, number: held.port.number } } : await this.#bind(port),
        );
      }
    } catch (error) {
      change(false);
      throw error;
    }
    return { bound: [...next.values()], change };
  }

  close(): void {
    for (const { handle } of this.#held.values()) handle.close();
    this.#held.clear();
  }

  async #bind(port: Port): Promise<Bound> {
    try {
      return await bind(port, SOCKET_MODE);
    } catch (error) {
      const own = port.number > 0 && this.bound.find((held) => held.port.number === port.number);
      if (!own) throw error;
      const message = `cannot listen on ${formatPort(port)} while this server holds ${formatPort(own.port)}`;
      throw new ConfigError({
        message,
        position: port.position,
        hint: "Restart the server to change a port's address.",
      });
    }
  }
}
