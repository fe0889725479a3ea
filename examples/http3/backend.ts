/**
 * The way to ozoned: HTTP/2 over TLS on a Unix socket, with one connection for each client, as a browser would have.
 * A PROXY header names the client, so ozoned need not believe any HTTP header, and its hosts need no rule for this.
 */
import { once } from 'node:events';
import http2, { type ClientHttp2Session } from 'node:http2';
import net from 'node:net';
import tls, { type TLSSocket } from 'node:tls';

export interface Client {
  readonly address: string;
  readonly port: number;
}

function proxyHeader(client: Client | undefined): string {
  if (!client) return 'PROXY UNKNOWN\r\n';
  const address = client.address.replace(/^::ffff:(?=.*\.)/, '').replace(/%.*/, '');
  const [family, self] = net.isIPv4(address) ? ['TCP4', '0.0.0.0'] : ['TCP6', '::'];
  return `PROXY ${family} ${address} ${self} ${client.port} 443\r\n`;
}

export class Backend {
  readonly #path: string;
  readonly #sessions = new Map<string, Promise<ClientHttp2Session>>();

  constructor(path: string) {
    this.#path = path;
  }

  /** When the certificate expires that ozoned presents for a name. */
  async expiryFor(name: string): Promise<number> {
    const socket = await this.#connect(undefined, name);
    const { valid_to: expires } = socket.getPeerCertificate();
    socket.destroy();
    return Date.parse(expires);
  }

  /** ozoned closes a session when it has been idle, and at a reload. */
  async session(client: Client, name: string): Promise<ClientHttp2Session> {
    const key = `${client.address} ${client.port} ${name}`;
    const known = this.#sessions.get(key);
    if (known) return known;
    const forget = (): void => {
      if (this.#sessions.get(key) === opening) this.#sessions.delete(key);
    };
    const opening = this.#connect(client, name).then((socket) =>
      http2
        .connect('https://localhost', { createConnection: () => socket })
        .on('goaway', forget)
        .on('error', forget)
        .on('close', forget),
    );
    opening.catch(forget);
    this.#sessions.set(key, opening);
    return opening;
  }

  async #connect(client: Client | undefined, name: string): Promise<TLSSocket> {
    const plain = net.connect(this.#path);
    await once(plain, 'connect');
    await new Promise((done) => plain.write(proxyHeader(client), done));
    const servername = /^[\w.-]*[a-z][\w.-]*$/i.test(name) ? name : '';
    // The permissions of the socket's folder vouch for ozoned, not its certificate.
    const socket = tls.connect({ socket: plain, servername, ALPNProtocols: ['h2'], rejectUnauthorized: false });
    await once(socket, 'secureConnect');
    return socket;
  }
}
