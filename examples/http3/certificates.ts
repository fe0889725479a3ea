import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;
const KEY = /-----BEGIN (RSA |EC )?PRIVATE KEY-----[^-]+-----END [A-Z ]+-----/g;

export interface KeyPair {
  /** The chain, in PEM. */
  readonly cert: string;
  readonly key: string;
  /** Its host names, which may start with `*.`. */
  readonly names: readonly string[];
  readonly expires: number;
}

const filesAt = (path: string): string[] =>
  statSync(path).isDirectory()
    ? readdirSync(path)
        .sort()
        .map((name) => join(path, name))
    : [path];

/** Pairs the chains and the keys in some PEM files, or in the files of some folders. One file may hold both. */
export function readKeyPairs(paths: readonly string[]): KeyPair[] {
  const files = paths.flatMap(filesAt).map((path) => ({ path, text: readFileSync(path, 'latin1') }));
  const keys = files.flatMap(({ text }) => text.match(KEY) ?? []);
  const pairs = files.flatMap(({ path, text }) => {
    const chain = text.match(CERTIFICATE);
    if (!chain) return [];
    const own = new X509Certificate(chain[0]);
    const key = keys.find((one) => own.checkPrivateKey(createPrivateKey(one)));
    if (!key) throw new Error(`no file has the unencrypted key of the first certificate in ${path}`);
    const names = own.subjectAltName?.match(/(?<=DNS:)[^,]+/g) ?? [];
    return [{ cert: chain.join('\n'), key, names, expires: Date.parse(own.validTo) }];
  });
  if (pairs.length === 0) throw new Error(`there is no PEM certificate in ${paths.join(' or ')}`);
  return pairs;
}
