import { Socket, type SocketConnectOpts } from 'node:net';
import { resolve } from 'node:path';
import { decodeOutput, encodeOpening, encodeRecords, RECORD } from './fastcgi-records.js';
import type { Backend, Call } from './run-script.js';

/** `HOST:PORT`, `[IPV6]:PORT` or `unix:PATH`. */
export function parseAddress(address: string): SocketConnectOpts | undefined {
  if (/^(unix:.|\/)/.test(address)) return { path: resolve(address.replace(/^unix:/, '')) };
  const [, v6, name, digits] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(address) ?? [];
  const port = Number(digits);
  return port > 0 && port <= 65535 ? { host: v6 ?? name, port } : undefined;
}

/** Has a FastCGI server run each script. A kept connection would tie up one of php-fpm's few workers, so none is. */
export function fastCgiBackend(address: SocketConnectOpts, timeout: number): Backend {
  return {
    timeout,
    async start(call) {
      const socket = new Link()
        .setNoDelay()
        .connect(address)
        .on('error', () => {});
      void call.unwanted.then(() => socket.destroy());
      void send(socket, call).catch((error: Error) => socket.destroy(error));
      return decodeOutput(socket, call.complain);
    },
  };
}

async function send(link: Link, { variables, input }: Call): Promise<void> {
  await link.send(encodeOpening(variables));
  for await (const chunk of input) if (!(await link.send(encodeRecords(RECORD.stdin, chunk)))) return;
  await link.send(encodeRecords(RECORD.stdin));
}

/** A server may answer and hang up before it has the whole request. A plain socket would lose that answer. */
class Link extends Socket {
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
