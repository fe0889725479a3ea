import { createHash, createPrivateKey, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import type { Certificate } from 'ozoned/toolkit';

/** A private key and its certificate chain. They are kept as one PEM text, so that no crash can part them. */
export interface Bundle extends Certificate {
  readonly pem: string;
  /** These three are in milliseconds since 1970. */
  readonly notBefore: number;
  readonly notAfter: number;
  readonly renewAt: number;
  /** From 0 to 1. It comes from the certificate, so that all workers agree on the time of renewal. */
  readonly random: number;
}

const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;
const KEY = /-----BEGIN PRIVATE KEY-----[^-]+-----END PRIVATE KEY-----/;
/** The largest share of the lifetime by which jitter brings a renewal forward. */
const JITTER = 1 / 30;

/** Throws unless the key belongs to the certificate, and the certificate has all of `names`. */
export function parseBundle(pem: string, names: readonly string[]): Bundle {
  const [leaf, ...rest] = (pem.match(CERTIFICATE) ?? []).map((one) => new X509Certificate(one));
  const key = KEY.exec(pem)?.[0];
  if (!leaf || !key) throw new Error('it lacks a certificate or a private key');
  if (!leaf.checkPrivateKey(createPrivateKey(key))) throw new Error('the certificate is for another key');
  const dnsNames = leaf.subjectAltName?.split(', ') ?? [];
  const missing = names.find((name) => !(isIP(name) ? leaf.checkIP(name) : dnsNames.includes(`DNS:${name}`)));
  if (missing) throw new Error(`the certificate is not for ${missing}`);

  const notBefore = Date.parse(leaf.validFrom);
  const notAfter = Date.parse(leaf.validTo);
  const random = createHash('sha256').update(leaf.raw).digest().readUInt32BE() / 2 ** 32;
  const renewAt = Math.floor(notAfter - (notAfter - notBefore) * (1 / 3 + random * JITTER));
  return { pem, key, cert: [leaf, ...rest].join(''), notBefore, notAfter, renewAt, random };
}

/** The one that was issued last, which need not expire last. Every worker makes the same choice. */
export function newest(bundles: readonly (Bundle | undefined)[]): Bundle | undefined {
  const byText = (a: Bundle, b: Bundle): number => Number(a.pem < b.pem) - Number(a.pem > b.pem);
  return bundles
    .filter((one) => one !== undefined)
    .sort((a, b) => b.notBefore - a.notBefore || b.notAfter - a.notAfter || byText(a, b))[0];
}
