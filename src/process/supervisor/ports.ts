import { ConfigError } from '../../base/diagnostics/problem.js';
import { type Bound, bind } from '../../base/ports/bind.js';
import { formatPort, type Port } from '../../base/ports/port.js';
import type { StagedChange } from '../../base/system/staged-change.js';

/** Any local user may connect, as to a loopback port. The permissions of the socket's folder restrict access. */
const SOCKET_MODE = 0o666;

function closeExcept(ports: ReadonlyMap<string, Bound>, kept: ReadonlyMap<string, Bound>): void {
  for (const [key, { handle }] of ports) if (!kept.has(key)) handle.close();
}

/** The open ports. They outlive every worker, so connections wait in the kernel's queue while none accepts. */
export class Ports {
  #held = new Map<string, Bound>();

  get bound(): Bound[] {
    return [...this.#held.values()];
  }

  /** Binds the ports that are not open yet. Committing the change closes the open ports that are not in `ports`. */
  async prepare(ports: readonly Port[]): Promise<{ bound: Bound[]; change: StagedChange }> {
    const next = new Map<string, Bound>();
    const change: StagedChange = {
      commit: () => {
        closeExcept(this.#held, next);
        this.#held = next;
      },
      rollback: () => closeExcept(next, this.#held),
    };
    try {
      for (const port of ports) {
        let key = formatPort(port);
        // Only port 0 can be asked for twice.
        while (next.has(key)) key += '+';
        const held = this.#held.get(key);
        if (held) next.set(key, { handle: held.handle, port: { ...port, number: held.port.number } });
        else next.set(key, await this.#bind(port));
      }
    } catch (error) {
      change.rollback();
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
