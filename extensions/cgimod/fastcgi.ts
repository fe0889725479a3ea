import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { resolve } from 'node:path';
import { decodeOutput, encodeOpening, encodeRecords, RECORD } from './fastcgi-records.js';
import type { Backend, Call } from './gateway.js';

/** `HOST:PORT`, `[IPV6]:PORT` or `unix:PATH`. */
export function parseAddress(address: string): NetConnectOpts | undefined {
  if (/^(unix:.|\/)/.test(address)) return { path: resolve(address.replace(/^unix:/, '')) };
  const [, v6, name, digits] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(address) ?? [];
  const port = Number(digits);
  return port > 0 && port <= 65535 ? { host: v6 ?? name, port, noDelay: true } : undefined;
}

/** Has a FastCGI server run each script. A kept connection would tie up one of php-fpm's few workers, so none is. */
export function fastCgiBackend(address: NetConnectOpts, timeout: number): Backend {
  return {
    timeout,
    async start(call) {
      const socket = connect(address).on('error', () => {});
      call.request.defer(() => socket.destroy());
      void send(socket, call).catch((error: Error) => socket.destroy(error));
      return decodeOutput(socket, call.complain);
    },
  };
}

async function send(socket: Socket, { variables, input }: Call): Promise<void> {
  socket.write(encodeOpening(variables));
  for await (const chunk of input) {
    if (await new Promise((done) => socket.write(encodeRecords(RECORD.stdin, chunk), done))) return;
  }
  socket.write(encodeRecords(RECORD.stdin));
}
