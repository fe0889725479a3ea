import { createSecureContext, createServer, type SecureContext, type Server } from 'node:tls';
import type { Configuration } from '../config/configuration.js';
import type { Tls } from '../config/tls.js';
import { HostIndex } from '../patterns/host-filter.js';

/** The TLS end of one port. It presents the certificate of the first host that has one and whose filter admits the SNI name. */
export function createTlsServer({ settings, hosts }: Configuration, port: number): Server {
  const secured = hosts.filter(({ tls }) => tls);
  const index = new HostIndex(secured);
  const contexts = new Map<Tls, SecureContext>();
  return createServer({
    ...(settings.tls ?? secured[0]?.tls),
    ALPNProtocols: ['h2', 'http/1.1', 'http/1.0'],
    // `Connection` times the handshake as a whole.
    handshakeTimeout: 2 ** 31 - 1,
    SNICallback(name, done) {
      const tls = index.matching(name.toLowerCase(), port)[0]?.tls;
      if (tls && !contexts.has(tls)) contexts.set(tls, createSecureContext({ ...tls, honorCipherOrder: true }));
      done(null, tls && contexts.get(tls));
    },
  });
}
