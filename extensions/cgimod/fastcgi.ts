import { Socket, type SocketConnectOpts } from 'node:net';
import { resolve } from 'node:path';
import { decodeOutput, encodeOpening, encodeRecords, RECORD } from './fastcgi-records.js';
import type { Backend, Invocation } from './run-script.js';
import type { TimeLimit } from './script-timeout.js';

/** `HOST:PORT`, `[IPV6]:PORT` or `unix:PATH`. */
export function parseAddress(address: string): SocketConnectOpts | undefined {
  if (/^(unix:.|\/)/.test(address)) return { path: resolve(address.replace(/^unix:/, '')) };
  const [, v6, name, digits] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(address) ?? [];
  const port = Number(digits);
  return port > 0 && port <= 65535 ? { host: v6 ?? name, port } : undefined;
}

/** Runs scripts on a FastCGI server. There is no keep-alive: an idle connection would occupy a php-fpm worker. */
export function fastCgiBackend(address: SocketConnectOpts, timeout: TimeLimit): Backend {
  return {
    server: 'path' in address ? `unix:${address.path}` : `${address.host?.replace(/.*:.*/, '[$&]')}:${address.port}`,
    timeout,
    async start(invocation) {
      const socket = new FastCgiSocket()
        .setNoDelay()
        .connect(address)
        .on('error', () => {});
      void invocation.released.then(() => socket.destroy());
      void send(socket, invocation).catch((error: Error) => socket.destroy(error));
      return decodeOutput(socket, invocation.onStderr);
    },
  };
}

async function send(socket: FastCgiSocket, { variables, input }: Invocation): Promise<void> {
  await socket.send(encodeOpening(variables));
  for await (const chunk of input) {
    const accepted = await socket.send(encodeRecords(RECORD.stdin, chunk));
    if (!accepted) return;
  }
  await socket.send(encodeRecords(RECORD.stdin));
}

/**
 * Ignores write errors. A server may respond and close before reading the whole request, and a plain socket would be
 * destroyed with that response unread.
 */
class FastCgiSocket extends Socket {
  #refused = false;

  /** Whether the server still takes what is sent. One call must resolve before the next. */
  async send(bytes: Buffer): Promise<boolean> {
    const error = await new Promise((done) => this.write(bytes, done));
    return !error && !this.#refused;
  }

  override _write(bytes: Buffer, encoding: BufferEncoding, done: () => void): void {
    super._write(bytes, encoding, (error) => {
      if (error) this.#refused = true;
      done();
    });
  }
}
