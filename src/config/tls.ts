import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { formatPosition } from '../base/diagnostics/position.js';
import { messageOf } from '../base/diagnostics/problem.js';
import type { Element } from '../base/elements/element.js';
import { type Certificates, PAIR_TAGS, readSslCertificates } from './certificates.js';
import { readCertificates } from './key-pair.js';
import { decodePem } from './pem.js';
import type { ConfigReader } from './reader.js';
import type { Declaration } from './schema/xsd.js';
import { flag } from './setting.js';

/** The content of an `<ssl>`, with its files read, so that a worker needs no right to read them. */
export interface Tls {
  /** Absent if the `<ssl>` only has settings, for a certificate from elsewhere. */
  readonly certificate?: Certificates | undefined;
  readonly ciphers?: string | undefined;
  readonly dhparam?: string | undefined;
  readonly curve?: string | undefined;
  /** The authorities whose client certificates count, in PEM. */
  readonly clientCa?: string | undefined;
  readonly strictSni?: boolean | undefined;
}

const STRICT_SNI = flag({ description: 'Refuses handshakes for names that the server does not know.' });

const part = (description: string): Declaration => ({ description, text: 'string' });

export const SSL = {
  description: 'Certificates and ciphers for HTTPS. Also allowed in a `<host>`.',
  children: {
    certificate: part(
      'A PEM file with the certificate and its chain. It needs `<privatekey>`. Repeat both to serve RSA and ECDSA.',
    ),
    privatekey: part("A PEM file with the certificate's private key."),
    passphrasefile: part('A file whose first line is the passphrase of an encrypted private key.'),
    ciphers: part("The cipher suites to allow, in OpenSSL's syntax."),
    dhfile: part('A PEM file with Diffie-Hellman parameters.'),
    curve: part('The elliptic curves for key exchange, separated by colons.'),
    clientca: part('A PEM file with the CAs for client certificates.'),
    strictsni: STRICT_SNI,
  },
} satisfies Declaration;

/** For TLS 1.2: forward secrecy and authenticated encryption. All suites of TLS 1.3 have both. */
const ECDHE = 'ECDHE+AES128+AESGCM:ECDHE+AESGCM:ECDHE+CHACHA20';
/** In the order of browsers and Go. OpenSSL starts with SHA-384, for which processors have no instructions. */
const TLS13 = 'TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256';
const DHE = 'DHE+aRSA+AESGCM:DHE+aRSA+CHACHA20';

export function contextOptions(
  { ciphers, dhparam, curve, clientCa }: Tls,
  certificate?: Certificates,
): SecureContextOptions {
  const pairs = certificate && [certificate, ...(certificate.others ?? [])];
  return {
    cert: pairs?.map(({ cert }) => cert),
    key: pairs?.map(({ key }) => key),
    ca: clientCa,
    ciphers: ciphers ?? [TLS13, ECDHE, ...(dhparam ? [DHE] : [])].join(':'),
    dhparam,
    ecdhCurve: curve,
    honorCipherOrder: true,
    minVersion: 'TLSv1.2',
  };
}

/** Returns `undefined` for an empty `<ssl>`. All but the certificate and `strictSni` default to `inherited`. */
export function readTls(ssl: Element, reader: ConfigReader, inherited?: Tls): Tls | undefined {
  const children = reader
    .children(ssl, Object.keys(SSL.children))
    .filter((child) => child.name === 'strictsni' || reader.hasText(child));
  const parts = new Map<string, Element>();
  for (const child of children) {
    const earlier = parts.get(child.name);
    if (earlier && !PAIR_TAGS.includes(child.name)) {
      const message = `this <${child.name}> overrides the setting at ${formatPosition(earlier.position)}`;
      reader.warnings.push({ message, position: child.position });
    }
    parts.set(child.name, child);
  }
  if (parts.size === 0) return undefined;
  const dhFile = parts.get('dhfile');
  const clientCa = parts.get('clientca');
  const strict = parts.get('strictsni');
  const strictSni = strict && reader.attempt(strict, () => STRICT_SNI.read(strict, reader, false));
  if (strictSni === false && inherited?.strictSni) {
    reader.warnings.push({ message: "a <host> cannot turn off the server's <strictsni/>", position: strict?.position });
  }
  const tls: Tls = {
    strictSni,
    certificate: readSslCertificates(ssl, children, reader),
    ciphers: parts.get('ciphers')?.text ?? inherited?.ciphers,
    dhparam: dhFile ? readDhParameters(dhFile, reader) : inherited?.dhparam,
    curve: parts.get('curve')?.text ?? inherited?.curve,
    clientCa: clientCa
      ? readCertificates(clientCa, reader)
          .map(({ pem }) => pem)
          .join('')
      : inherited?.clientCa,
  };
  createSecureContext(contextOptions(tls, tls.certificate));
  return tls;
}

/** Without parameters, TLS only lacks the DHE suites. So a file that holds none is no error. */
function readDhParameters(file: Element, reader: ConfigReader): string | undefined {
  const bytes = reader.namedFile(file);
  try {
    return decodePem(bytes);
  } catch (error) {
    const message = `${file.text} is not a PEM file of DH parameters, and is ignored: ${messageOf(error)}`;
    reader.warnings.push({ message, position: file.position });
    return undefined;
  }
}
