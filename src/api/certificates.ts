import type { Awaitable } from '../base/timing/awaitable.js';
import type { HostInfo } from './context.js';
import type { ServerContext } from './server-context.js';

/** What a client asks for at the start of a TLS handshake. */
export interface ClientHello {
  /** The SNI name in lower case, without a final dot; empty if there is none. */
  readonly name: string;
  /** The ALPN protocols on offer. */
  readonly protocols: readonly string[];
}

/** A certificate chain and its key, in PEM. Give the same object for as long as it holds: the server caches by it. */
export interface Certificate {
  readonly cert: string;
  readonly key: string;
  /** An ALPN protocol to agree on in place of HTTP, such as `acme-tls/1`. The connection then ends after the handshake. */
  readonly protocol?: string | undefined;
}

/** Supplies certificates for HTTPS ports. It is asked before any `<ssl>` is. */
export interface CertificateSource {
  /** Whether the configuration has given it any names. An HTTPS port then needs no `<ssl>`. */
  isConfigured(context: ServerContext): boolean;
  /** Called for every handshake, so it should answer from memory. */
  find(hello: ClientHello, context: ServerContext): Awaitable<Certificate | undefined>;
}

declare module './server-context.js' {
  interface Provisions {
    certificates: CertificateSource;
    /**
     * The names that a host serves through a wildcard of its `hostfilter`, in lower case and ASCII. `<acme>` and
     * `<strictsni/>` take them as listed there. It is asked once all hosts are compiled.
     */
    hostNames: (host: HostInfo, context: ServerContext) => readonly string[];
  }
}
