import { isIPv4, isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import type { Position } from '../diagnostics/position.js';

/** Where to listen. Without `host` or `path`, on every address of both families. */
export interface Port {
  readonly ssl: boolean;
  /** 0 lets the system choose, and is what a Unix socket has. */
  readonly number: number;
  readonly host?: string;
  readonly path?: string;
  /** The addresses and blocks that may connect, each with a PROXY header. */
  readonly proxyPeers?: readonly string[];
  readonly position?: Position;
}

const MAX_SOCKET_PATH_BYTES = 103;

export function parsePort(text: string): Omit<Port, 'ssl'> {
  if (text.startsWith('unix:') && text.length > 5) {
    const path = resolve(text.slice(5));
    if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return { number: 0, path };
    throw new Error(`a socket's path has at most ${MAX_SOCKET_PATH_BYTES} bytes`);
  }
  const [, v6, v4, digits] = /^(?:\[(.+)\]:|([^:]+):)?(\d{1,5})$/.exec(text) ?? [];
  const number = Number(digits);
  if (number <= 65535) {
    if (v6 === undefined && v4 === undefined) return { number };
    if (v4 === '*') return { number, host: '0.0.0.0' };
    if (v4 === 'localhost') return { number, host: '127.0.0.1' };
    if (v4 !== undefined && isIPv4(v4)) return { number, host: v4 };
    if (v6 !== undefined && isIPv6(v6)) return { number, host: v6 };
  }
  throw new Error(`expected a port such as 80, *:80, 127.0.0.1:80, [::1]:80 or unix:/path, got "${text}"`);
}

/** The port as a configuration spells it. */
export function formatPort({ number, host, path }: Port): string {
  if (path) return `unix:${path}`;
  if (!host) return String(number);
  return host.includes(':') ? `[${host}]:${number}` : `${host}:${number}`;
}

/** A URL that reaches the port from this machine. */
export function portUrl(port: Port): string {
  if (port.path) return formatPort(port);
  const everywhere = port.host === undefined || port.host === '0.0.0.0' || port.host === '::';
  return `${port.ssl ? 'https' : 'http'}://${formatPort(everywhere ? { ...port, host: 'localhost' } : port)}/`;
}
