/**
 * The certificates of one `<ssl>`. It may have a pair for each type of key, such as RSA and ECDSA, from which OpenSSL gives
 * each client one that it can use. The last pair must be valid. An earlier one that cannot be served beside it is left out with a
 * warning.
 */
import { X509Certificate } from 'node:crypto';
import { resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import type { Certificate } from '../api/certificates.js';
import { ConfigError, problemsOf } from '../base/diagnostics/problem.js';
import type { Element } from '../base/elements/element.js';
import { readKeyPair } from './key-pair.js';
import type { ConfigReader } from './reader.js';

export interface Certificates extends Certificate {
  /** For the same names, with other types of key. */
  readonly others?: readonly Certificate[];
}

export const PAIR_TAGS = ['certificate', 'privatekey', 'passphrasefile'];

export function readSslCertificates(
  ssl: Element,
  children: readonly Element[],
  reader: ConfigReader,
): Certificates | undefined {
  const [certificates = [], keys = [], passphraseFiles = []] = PAIR_TAGS.map((tag) =>
    children.filter(({ name }) => name === tag).reverse(),
  );
  if (certificates.length + keys.length + passphraseFiles.length === 0) return undefined;
  for (const { text } of [...keys, ...passphraseFiles]) reader.secrets.push(resolve(text));
  const unused = new Set(passphraseFiles);
  const pairAt = (index: number): Certificate => {
    const [certificate, privateKey] = [certificates[index], keys[index]];
    if (!certificate || !privateKey) {
      const message =
        index > 0
          ? 'each <certificate> needs a <privatekey> of its own'
          : '<ssl> needs both <certificate> and <privatekey>';
      throw new ConfigError({ message, position: ssl.position });
    }
    return readKeyPair({ certificate, privateKey, passphraseFiles }, reader, (used) => unused.delete(used));
  };

  const last = pairAt(0);
  const others: Certificate[] = [];
  for (let index = 1; index < Math.max(certificates.length, keys.length); index++) {
    try {
      others.push(checkedBeside(pairAt(index), last, others));
    } catch (error) {
      const { text, position } = (certificates[index] ?? keys[index]) as Element;
      for (const { message, hint } of problemsOf(error))
        reader.warnings.push({ message: `${text} is not served: ${message}`, position, hint });
    }
  }
  for (const { position } of unused) {
    const why = keys.length === 1 ? `the key ${keys[0]?.text} is not encrypted` : 'it decrypts no key';
    reader.warnings.push({ message: `<passphrasefile> has no effect, since ${why}`, position });
  }
  return others.length > 0 ? { ...last, others } : last;
}

/** Throws if a client would be worse off with this pair than with the last. */
function checkedBeside(pair: Certificate, last: Certificate, others: readonly Certificate[]): Certificate {
  const [own, main] = [new X509Certificate(pair.cert), new X509Certificate(last.cert)];
  if (namesOf(own) !== namesOf(main)) {
    throw new ConfigError({
      message: `it is for ${namesOf(own)}, and the last <certificate> for ${namesOf(main)}`,
      hint: 'The pairs of one <ssl> must have the same names. For other names, give their <host> an <ssl> of its own.',
    });
  }
  const type = own.publicKey.asymmetricKeyType;
  if ([last, ...others].some(({ cert }) => new X509Certificate(cert).publicKey.asymmetricKeyType === type)) {
    throw new ConfigError({
      message: `a later <certificate> has the same type of key, ${type?.toUpperCase()}`,
      hint: 'An <ssl> serves one pair of each type, such as RSA and ECDSA.',
    });
  }
  if (hasExpired(own) && !hasExpired(main)) throw new ConfigError({ message: `it expired on ${own.validTo}` });
  createSecureContext(pair);
  return pair;
}

const namesOf = ({ subjectAltName, subject }: X509Certificate): string =>
  (subjectAltName?.toLowerCase().replaceAll('dns:', '').split(', ') ?? [subject]).sort().join(' ');

const hasExpired = ({ validTo }: X509Certificate): boolean => Date.parse(validTo) < Date.now();
