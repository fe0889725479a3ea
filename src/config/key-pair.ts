import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import type { Certificate } from '../api/certificates.js';
import { ConfigError, messageOf } from '../base/diagnostics/problem.js';
import type { Element } from '../base/elements/element.js';
import { decodeText } from './decode-text.js';
import { decodePem } from './pem.js';
import type { ConfigReader } from './reader.js';

const CERTIFICATE = /-----BEGIN [A-Z0-9 ]*CERTIFICATE-----[^-]*-----END [A-Z0-9 ]*-----\n/g;
const ENCRYPTED = /BEGIN ENCRYPTED PRIVATE KEY|Proc-Type:\s*4,ENCRYPTED/;

/** The children of an `<ssl>` that name the files of its certificate. */
interface KeyPairElements {
  readonly certificate: Element;
  readonly privateKey: Element;
  /** Any of them may hold the key's passphrase. */
  readonly passphraseFiles: readonly Element[];
}

/** A certificate, and its block of the file. */
interface Block {
  readonly pem: string;
  readonly parsed: X509Certificate;
}

/** Returns the chain with the key's own certificate first, and the key decrypted, so that no worker needs the passphrase. */
export function readKeyPair(
  { certificate, privateKey, passphraseFiles }: KeyPairElements,
  reader: ConfigReader,
  onUsed: (passphraseFile: Element) => void,
): Certificate {
  const blocks = readCertificates(certificate, reader);
  const key = readPem(privateKey, reader, 'a PEM private key', (text) => {
    if (!text.includes('PRIVATE KEY-----')) throw new Error(`it holds only ${labelsOf(text)}`);
    if (!ENCRYPTED.test(text)) return createPrivateKey(text);
    const { decrypted, file } = decrypt(text, privateKey, passphraseFiles, reader);
    onUsed(file);
    return decrypted;
  });
  const own = blocks.find(({ parsed }) => parsed.checkPrivateKey(key));
  if (!own) {
    throw new ConfigError({
      message: `the key ${privateKey.text} does not match the certificate ${certificate.text}`,
      position: privateKey.position,
      hint: 'Use the key that the certificate was made for.',
    });
  }
  const chain = own === blocks[0] ? blocks : chainFrom(own, blocks);
  return { cert: chain.map(({ pem }) => pem).join(''), key: key.export({ type: 'pkcs8', format: 'pem' }).toString() };
}

/** The certificates in the file that an element names. There is at least one. */
export function readCertificates(element: Element, reader: ConfigReader): Block[] {
  return readPem(element, reader, 'a PEM certificate', (text) => {
    const blocks = text.match(CERTIFICATE);
    if (!blocks) throw new Error(`it holds only ${labelsOf(text)}`);
    return blocks.map((pem) => ({ pem, parsed: new X509Certificate(pem) }));
  });
}

/** Reads the PEM file that an element names. A failure, of `parse` too, is reported as the file not being `expected`. */
function readPem<T>(element: Element, reader: ConfigReader, expected: string, parse: (text: string) => T): T {
  const bytes = reader.namedFile(element);
  try {
    return parse(decodePem(bytes));
  } catch (error) {
    if (error instanceof ConfigError) throw error;
    const { text, position } = element;
    throw new ConfigError({ message: `${text} is not ${expected}: ${messageOf(error)}`, position });
  }
}

function labelsOf(text: string): string {
  return [...new Set(text.match(/(?<=-----BEGIN )[^-]+/g))].map((label) => `"${label}"`).join(' and ');
}

function decrypt(
  key: string,
  privateKey: Element,
  [file, ...otherFiles]: readonly Element[],
  reader: ConfigReader,
): { decrypted: KeyObject; file: Element } {
  if (!file) {
    throw new ConfigError({
      message: `the key ${privateKey.text} is encrypted, and needs a passphrase`,
      position: privateKey.position,
      hint: 'Put the passphrase in a file, and add <passphrasefile>FILE</passphrasefile> to this <ssl>.',
    });
  }
  const bytes = reader.namedFile(file);
  const [line = ''] = decodeText(bytes).split('\n', 1);
  // `openssl -passout file:FILE` takes the first line's bytes as they are, with any byte-order mark or carriage return.
  const [rawLine = ''] = bytes.toString('latin1').split('\n', 1);
  for (const passphrase of [line, line.trim(), Buffer.from(rawLine, 'latin1')]) {
    try {
      return { decrypted: createPrivateKey({ key, passphrase }), file };
    } catch {
      // OpenSSL cannot always tell a wrong passphrase from a damaged key.
    }
  }
  if (otherFiles.length > 0) return decrypt(key, privateKey, otherFiles, reader);
  throw new ConfigError({
    message: line
      ? `the passphrase in ${file.text} does not decrypt the key ${privateKey.text}`
      : `the first line of ${file.text} is empty`,
    position: file.position,
    hint: 'The first line of the file must be the passphrase, and nothing else.',
  });
}

/** Orders certificates as TLS sends them, each followed by its issuer. Any others come last. */
function chainFrom(first: Block, all: readonly Block[]): Block[] {
  const chain = new Set([first]);
  // This loop also meets the issuers that it adds.
  for (const { parsed } of chain) {
    const issuer = all.find((other) => !chain.has(other) && parsed.checkIssued(other.parsed));
    if (issuer) chain.add(issuer);
  }
  return [...new Set([...chain, ...all])];
}
