import { lstatSync, unlinkSync } from 'node:fs';
import net from 'node:net';
import { basename, dirname } from 'node:path';
import { getSystemErrorMap } from 'node:util';
import { formatPosition } from '../diagnostics/position.js';
import { ConfigError, codeOf, messageOf } from '../diagnostics/problem.js';
import { checkLink, openFolder, pin, type TrustedFolder, withMode } from '../system/trusted-path.js';
import { formatPort, type Port } from './port.js';

/** A socket of the operating system, as Node wraps it. It can be sent to another process. */
export interface Handle {
  close(done?: () => void): void;
  getsockname?(address: { port?: number }): number;
  /** Returns 0, or a negative error number. */
  setNoDelay?(on: boolean): number;
}

/** A port that is reserved but on which nobody accepts connections yet. */
export interface Bound {
  /** With the number that the system chose, if it was 0. */
  readonly port: Port;
  readonly handle: Handle;
}

const IPV6_ONLY = 1;
/** Linux's limit. Node may silently truncate a longer path. */
const MAX_SOCKET_PATH_BYTES = 107;

/**
 * This is how `node:cluster` binds. `listen()` would also accept connections, which a supervisor must leave to its
 * workers. Returns a negative error number on failure.
 */
const { _createServerHandle: createHandle } = net as unknown as {
  _createServerHandle(address: string, port: number, family: number, fd?: number, flags?: number): Handle | number;
};

/** `socketMode` is for a Unix socket, whose mode otherwise follows from the umask. */
export async function bind(port: Port, socketMode?: number): Promise<Bound> {
  if (port.path) return { port, handle: await bindUnix(port, port.path, socketMode) };
  let result = tryBind(port, port.host ?? '::');
  const lacksIpv6 = typeof result === 'string' && /^(EAFNOSUPPORT|EADDRNOTAVAIL|EPROTONOSUPPORT)$/.test(result);
  if (lacksIpv6 && !port.host) result = tryBind(port, '0.0.0.0');
  if (typeof result === 'string') throw bindError(port, result);
  return result;
}

function tryBind(port: Port, host: string): Bound | string {
  const family = net.isIP(host);
  const handle = createHandle(host, port.number, family, undefined, port.host && family === 6 ? IPV6_ONLY : 0);
  if (typeof handle === 'number') return nameOf(handle);
  // libuv reports a port in use only when asked for the address.
  const address: { port?: number } = {};
  const errno = handle.getsockname?.(address) ?? 0;
  if (errno === 0) return { port: { ...port, number: address.port ?? 0 }, handle };
  handle.close();
  return nameOf(errno);
}

async function bindUnix(port: Port, path: string, mode: number | undefined): Promise<Handle> {
  let folder: TrustedFolder | undefined;
  try {
    folder = await openFolder(dirname(path));
    const name = basename(path);
    // The resolved path may exceed the limit although the configured one does not. The `/proc` path is the fallback.
    const paths = [folder.path, folder.pinnedPath].map((start) => `${start}/${name}`);
    const address = paths.find((one) => Buffer.byteLength(one) <= MAX_SOCKET_PATH_BYTES);
    if (!address) throw new Error('its name is too long; shorten it');
    const found = lstatSync(address, { throwIfNoEntry: false });
    if (found) checkLink(folder, name, found);
    await removeStaleSocket(address);
    const create = (): Handle | number => createHandle(address, -1, -1);
    const handle = mode === undefined ? create() : withMode(mode, create);
    if (typeof handle === 'number') throw new Error(nameOf(handle));
    return closingWith(handle, folder);
  } catch (error) {
    folder?.close();
    throw bindError(port, codeOf(error) ?? messageOf(error));
  }
}

/** Closes `folder` together with the socket. Closing a Unix socket unlinks its path, which needs the folder open. */
function closingWith(handle: Handle, folder: TrustedFolder): Handle {
  const close = handle.close.bind(handle);
  handle.close = (done) => {
    close(done);
    folder.close();
  };
  return handle;
}

const nameOf = (errno: number): string => getSystemErrorMap().get(errno)?.[0] ?? String(errno);

/** An error that says why a port cannot be bound and what to do. */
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
  // A source that is not a file, such as "(command line)", has no position worth showing.
  const { position } = port;
  const place = position && !position.source.file.startsWith('(') ? `${formatPosition(position)}: ` : '';
  return new ConfigError({ message: `${place}cannot listen on ${formatPort(port)}: ${advice[code ?? ''] ?? code}` });
}

/** Removes a socket file that nothing listens on, such as one left by a server that was killed. */
export async function removeStaleSocket(path: string): Promise<void> {
  try {
    // Connecting by name would follow a link that has taken the socket's place.
    const found = pin(path);
    if (!found.stats.isSocket()) return found.close();
    await new Promise<void>((resolve, reject) => {
      const probe = net.connect(found.path, () => {
        probe.destroy();
        resolve();
      });
      probe.on('error', reject);
    }).finally(found.close);
  } catch (error) {
    if (codeOf(error) === 'ECONNREFUSED') removeName(path);
  }
}

function removeName(path: string): void {
  try {
    unlinkSync(path);
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
  }
}
