import { lstatSync, rmSync } from 'node:fs';
import net from 'node:net';
import { getSystemErrorMap } from 'node:util';
import { formatPort, type Port } from '../config/port.js';
import { formatPosition } from '../diagnostics/position.js';
import { ConfigError, codeOf } from '../diagnostics/problem.js';

/** A socket of the operating system, as Node wraps it. It can be sent to another process. */
export interface Handle {
  close(done?: () => void): void;
  getsockname?(address: { port?: number }): number;
}

/** A port that is reserved but on which nobody accepts connections yet. */
export interface Bound {
  /** With the number that the system chose, if it was 0. */
  readonly port: Port;
  readonly handle: Handle;
}

const IPV6_ONLY = 1;

/**
 * This is how `node:cluster` binds. `listen()` would also accept connections, which a supervisor must leave to its
 * workers. Returns a negative error number on failure.
 */
const { _createServerHandle: createHandle } = net as unknown as {
  _createServerHandle(address: string, port: number, family: number, fd?: number, flags?: number): Handle | number;
};

export async function bind(port: Port): Promise<Bound> {
  if (port.path) await removeStaleSocket(port.path);
  let result = tryBind(port, port.host ?? '::');
  const lacksIpv6 = typeof result === 'string' && /^(EAFNOSUPPORT|EADDRNOTAVAIL|EPROTONOSUPPORT)$/.test(result);
  if (lacksIpv6 && !port.host && !port.path) result = tryBind(port, '0.0.0.0');
  if (typeof result === 'string') throw bindError(port, result);
  return result;
}

function tryBind(port: Port, host: string): Bound | string {
  const family = net.isIP(host);
  const handle = port.path
    ? createHandle(port.path, -1, -1)
    : createHandle(host, port.number, family, undefined, port.host && family === 6 ? IPV6_ONLY : 0);
  const nameOf = (errno: number): string => getSystemErrorMap().get(errno)?.[0] ?? String(errno);
  if (typeof handle === 'number') return nameOf(handle);
  // libuv reports a port in use only when asked for the address.
  const address: { port?: number } = {};
  const errno = port.path ? 0 : (handle.getsockname?.(address) ?? 0);
  if (errno === 0) return { port: { ...port, number: address.port ?? 0 }, handle };
  handle.close();
  return nameOf(errno);
}

/** One line that says why a port cannot be had and what to do. */
export function bindError(port: Port, code: string | undefined): ConfigError {
  const advice: Record<string, string> = port.path
    ? {
        EADDRINUSE: 'it is in use; stop the program that has it, or choose another path',
        EACCES: 'permission denied; choose a folder that exists and that you can write to',
        ENOENT: 'its folder does not exist; create it, or choose another path',
      }
    : {
        EADDRINUSE: 'it is already in use; stop the program that has it, or choose another port',
        EACCES: 'permission denied; choose a port from 1024 up, or start as root and name a <user>',
        EADDRNOTAVAIL: 'this machine does not have that address; name one that it has, or the port alone',
      };
  const place = port.position?.source.file.startsWith('(') === false ? `${formatPosition(port.position)}: ` : '';
  return new ConfigError({ message: `${place}cannot listen on ${formatPort(port)}: ${advice[code ?? ''] ?? code}` });
}

/** A socket file outlives a server that was killed. It is stale if nothing answers on it. */
export async function removeStaleSocket(path: string): Promise<void> {
  try {
    if (!lstatSync(path).isSocket()) return;
    await new Promise<void>((resolve, reject) => {
      const probe = net.connect(path, () => resolve(void probe.destroy())).on('error', reject);
    });
  } catch (error) {
    if (codeOf(error) === 'ECONNREFUSED') rmSync(path, { force: true });
  }
}
