import { createPrivateKey, X509Certificate } from 'node:crypto';
import { resolve } from 'node:path';
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { ConfigError, messageOf } from '../diagnostics/problem.js';
import type { Element } from '../elements/element.js';
import type { ConfigReader } from './reader.js';

/** The content of an `<ssl>`, with its files read, so that a worker needs no right to read them. */
export type Tls = Pick<SecureContextOptions, 'cert' | 'key' | 'ciphers' | 'dhparam' | 'ecdhCurve' | 'minVersion'>;

const PARTS = ['certificate', 'privatekey', 'ciphers', 'dhfile', 'curve'] as const;

/** Returns `undefined` for an empty `<ssl>`. The ciphers, DH file and curve default to those of `inherited`. */
export function readTls(ssl: Element, reader: ConfigReader, inherited?: Tls): Tls | undefined {
  const parts = new Map(
    reader
      .children(ssl, PARTS)
      .filter(reader.hasText)
      .map((part) => [part.name, part]),
  );
  if (parts.size === 0) return undefined;
  const certificate = parts.get('certificate');
  const privateKey = parts.get('privatekey');
  if (!certificate || !privateKey) {
    throw new ConfigError({ message: '<ssl> needs both <certificate> and <privatekey>', position: ssl.position });
  }
  const cert = reader.namedFile(certificate).toString();
  const key = reader.namedFile(privateKey).toString();
  reader.secrets.push(resolve(privateKey.text));

  const parsedKey = parse(privateKey, 'a PEM private key without a passphrase', () => createPrivateKey(key));
  if (!parse(certificate, 'a PEM certificate', () => new X509Certificate(cert)).checkPrivateKey(parsedKey)) {
    const message = `the key ${privateKey.text} does not match the certificate ${certificate.text}`;
    throw new ConfigError({
      message,
      position: privateKey.position,
      hint: 'Use the key that the certificate was made for.',
    });
  }
  const dhFile = parts.get('dhfile');
  const tls: Tls = {
    cert,
    key,
    ciphers: parts.get('ciphers')?.text ?? inherited?.ciphers,
    dhparam: dhFile ? reader.namedFile(dhFile).toString() : inherited?.dhparam,
    ecdhCurve: parts.get('curve')?.text ?? inherited?.ecdhCurve,
    minVersion: 'TLSv1.2',
  };
  createSecureContext(tls);
  return tls;
}

function parse<T>({ text, position }: Element, expected: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw new ConfigError({ message: `${text} is not ${expected} (${messageOf(error)})`, position });
  }
}
