/**
 * The TLS end of the HTTPS ports.
 *
 * Node's SNI callback can only add a certificate to the port's own context: ciphers, curves and client authorities stay
 * the port's, and so does its certificate if the key is of another type. So the ClientHello is read first, and the
 * connection then goes to a TLS server made for exactly one certificate and one `<ssl>`.
 */
import { createHash, hkdfSync, randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';
import { createServer, type Server, type TLSSocket } from 'node:tls';
import type { Certificate, ClientHello } from '../../api/certificates.js';
import type { ServerContext } from '../../api/server-context.js';
import { messageOf } from '../../base/diagnostics/problem.js';
import { HostIndex } from '../../base/patterns/host-filter.js';
import { type Awaitable, andThen } from '../../base/timing/awaitable.js';
import type { Configuration } from '../../config/configuration.js';
import type { HostDeclaration } from '../../config/host.js';
import { contextOptions, type Tls } from '../../config/tls.js';
import { parseClientHello } from './client-hello.js';
import { connectionOf } from './open-connections.js';
import { readPreamble } from './preamble.js';
import { StrictSni } from './strict-sni.js';

const HTTP_PROTOCOLS = ['h2', 'http/1.1', 'http/1.0'];
const DEFAULTS: Tls = {};

interface Endpoint {
  readonly server: Server;
  /** Differs between endpoints, and is the same in every worker. */
  readonly identity: Buffer;
  /** What its ticket keys were made from. */
  secret?: Uint8Array;
}

/** `clientCa` is what the client's certificate was checked against, if one was asked for. */
type OnSecure = (socket: TLSSocket, clientCa: string | undefined) => void;

export class TlsServer {
  /** Session tickets are sealed with keys made from this. With one secret, all workers resume each other's sessions. */
  ticketSecret: Uint8Array = randomBytes(32);
  readonly #context: ServerContext;
  readonly #onSecure: OnSecure;
  readonly #hosts: HostIndex<HostDeclaration>;
  readonly #strictSni: StrictSni;
  readonly #serverTls: Tls;
  readonly #defaultCertificate: Certificate | undefined;
  readonly #endpoints = new WeakMap<Certificate, Map<Tls, Endpoint>>();

  constructor(configuration: Configuration, context: ServerContext, onSecure: OnSecure) {
    const { settings, hosts } = configuration;
    this.#strictSni = new StrictSni(configuration, context);
    this.#context = context;
    this.#onSecure = onSecure;
    this.#hosts = new HostIndex(hosts.filter(({ tls }) => tls));
    this.#serverTls = settings.tls ?? DEFAULTS;
    this.#defaultCertificate = [settings, ...hosts].find(({ tls }) => tls?.certificate)?.tls?.certificate;
  }

  accept(socket: Socket, port: number): void {
    readPreamble(socket, parseClientHello, (hello) => {
      const fail = (error: unknown): void => {
        this.#context.logger.error(
          `cannot present a certificate for ${JSON.stringify(hello.name)}: ${messageOf(error)}`,
        );
        socket.destroy();
      };
      try {
        const begun = andThen(this.#supplied(hello, 0), (supplied) => this.#handshake(socket, hello, port, supplied));
        if (begun instanceof Promise) begun.catch(fail);
      } catch (error) {
        fail(error);
      }
    });
  }

  /** The first certificate that an extension has for this client. */
  #supplied(hello: ClientHello, from: number): Awaitable<Certificate | undefined> {
    const source = [...this.#context.provided('certificates').values()][from];
    return source && andThen(source.find(hello, this.#context), (found) => found ?? this.#supplied(hello, from + 1));
  }

  #handshake(socket: Socket, { name }: ClientHello, port: number, supplied: Certificate | undefined): void {
    const tls = (name ? this.#hosts.matching(name, port)[0]?.tls : undefined) ?? this.#serverTls;
    const certificate = supplied ?? tls.certificate ?? this.#defaultCertificate;
    if (socket.destroyed) return;
    if (!certificate || (!supplied && this.#strictSni.refuses(name, connectionOf(socket), certificate))) {
      const why = certificate ? '<strictsni/> refuses the name' : 'there is no certificate for';
      this.#context.logger.debug(`${why} ${JSON.stringify(name)}`);
      socket.end(UNRECOGNIZED_NAME, () => socket.destroy());
      return;
    }
    const bySettings = this.#endpoints.get(certificate) ?? new Map<Tls, Endpoint>();
    const endpoint = bySettings.get(tls) ?? this.#createEndpoint(certificate, tls);
    this.#endpoints.set(certificate, bySettings.set(tls, endpoint));
    if (endpoint.secret !== this.ticketSecret) {
      // Each endpoint has keys of its own, so that no session resumes where another authority's certificate is needed.
      endpoint.server.setTicketKeys(
        Buffer.from(hkdfSync('sha256', this.ticketSecret, endpoint.identity, 'tickets', 48)),
      );
      endpoint.secret = this.ticketSecret;
    }
    endpoint.server.emit('connection', socket);
  }

  #createEndpoint(certificate: Certificate, tls: Tls): Endpoint {
    const { protocol } = certificate;
    const server = createServer({
      ...contextOptions(tls, certificate),
      ALPNProtocols: protocol ? [protocol] : HTTP_PROTOCOLS,
      // A step decides whether a request needs a certificate, so the handshake succeeds without one.
      requestCert: tls.clientCa !== undefined && !protocol,
      rejectUnauthorized: false,
      sessionIdContext: 'ozoned',
      // `Connection` times the handshake as a whole.
      handshakeTimeout: 2 ** 31 - 1,
    });
    server.on('secureConnection', (socket) => {
      if (protocol) socket.on('error', () => {}).destroySoon();
      else this.#onSecure(socket, tls.clientCa);
    });
    return { server, identity: createHash('sha256').update(`${certificate.cert}\0${tls.clientCa}`).digest() };
  }
}

/** A fatal TLS alert, from which a client can tell what is missing. */
const UNRECOGNIZED_NAME = Buffer.from([21, 3, 3, 0, 2, 2, 112]);
