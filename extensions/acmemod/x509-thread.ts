/** Makes keys, certificate requests and certificates. All keys are ECDSA P-256, and everything is returned in PEM. */
import 'reflect-metadata';
import { createPrivateKey, KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import { parentPort } from 'node:worker_threads';
import * as x509 from '@peculiar/x509';
import type { Certificate } from 'ozoned/toolkit';
import { messageOf } from './failure.js';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
/** `id-pe-acmeIdentifier`, from RFC 8737. */
const ACME_IDENTIFIER = '1.3.6.1.5.5.7.1.31';
const OCTET_STRING = 4;
const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;

const generateKeys = (): Promise<webcrypto.CryptoKeyPair> =>
  webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);

const keyPem = ({ privateKey }: webcrypto.CryptoKeyPair): string =>
  KeyObject.from(privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();

const bundlePem = (keys: webcrypto.CryptoKeyPair, certificate: x509.X509Certificate): string =>
  `${keyPem(keys)}${certificate.toString('pem')}\n`;

const alternativeNames = (names: readonly string[], isCritical = false): x509.Extension =>
  new x509.SubjectAlternativeNameExtension(
    names.map((value): x509.JsonGeneralName => ({ type: isIP(value) ? 'ip' : 'dns', value })),
    isCritical,
  );

/** It begins a little in the past, for clients whose clocks are behind. */
const validity = (days: number): { notBefore: Date; notAfter: Date } => ({
  notBefore: new Date(Date.now() - 10 * MINUTE),
  notAfter: new Date(Date.now() + days * DAY),
});

/** A new key, and a request for it in base64url DER. */
async function createRequest(names: readonly string[]): Promise<{ key: string; csr: string }> {
  const keys = await generateKeys();
  const request = await x509.Pkcs10CertificateRequestGenerator.create({
    keys,
    signingAlgorithm: ALGORITHM,
    // Without a subject, the names must be marked critical.
    extensions: [alternativeNames(names, true)],
  });
  return { key: keyPem(keys), csr: Buffer.from(request.rawData).toString('base64url') };
}

/** The answer to TLS-ALPN-01. `hash` is the SHA-256 of the key authorization. */
function challengeCertificate(name: string, hash: Uint8Array): Promise<string> {
  const proof = new x509.Extension(ACME_IDENTIFIER, true, new Uint8Array([OCTET_STRING, hash.length, ...hash]));
  return selfSigned('CN=ACME challenge', 1, async () => [alternativeNames([name]), proof]);
}

function rootCertificate(days: number): Promise<string> {
  // Trust stores tell roots apart by their names.
  return selfSigned(`CN=ozoned local authority ${randomBytes(4).toString('hex')}`, days, async ({ publicKey }) => [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
    await x509.SubjectKeyIdentifierExtension.create(publicKey),
  ]);
}

async function selfSigned(
  name: string,
  days: number,
  extensionsFor: (keys: webcrypto.CryptoKeyPair) => Promise<x509.Extension[]>,
): Promise<string> {
  const keys = await generateKeys();
  const fields = { name, keys, signingAlgorithm: ALGORITHM, ...validity(days), extensions: await extensionsFor(keys) };
  return bundlePem(keys, await x509.X509CertificateGenerator.createSelfSigned(fields));
}

async function serverCertificate(names: readonly string[], days: number, root: Certificate): Promise<string> {
  const keys = await generateKeys();
  const issuer = new x509.X509Certificate(root.cert);
  const rootKey = createPrivateKey(root.key).export({ type: 'pkcs8', format: 'der' });
  const certificate = await x509.X509CertificateGenerator.create({
    subject: 'O=ozoned development',
    issuer: issuer.subjectName,
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey('pkcs8', rootKey, ALGORITHM, false, ['sign']),
    signingAlgorithm: ALGORITHM,
    ...validity(days),
    extensions: [
      alternativeNames(names),
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return bundlePem(keys, certificate);
}

/** The ID of a certificate in RFC 9773. There is none without an authority key identifier. */
async function renewalId(chain: string): Promise<string | undefined> {
  const leaf = new x509.X509Certificate(x509.PemConverter.decodeFirst(chain));
  const keyId = leaf.getExtension(x509.AuthorityKeyIdentifierExtension)?.keyId;
  // In DER, a zero byte keeps a number whose first bit is set from being negative.
  const serial = leaf.serialNumber.replace(/^(?=[89a-f])/i, '00');
  return keyId && [keyId, serial].map((hex) => Buffer.from(hex, 'hex').toString('base64url')).join('.');
}

const operations = { renewalId, createRequest, challengeCertificate, rootCertificate, serverCertificate };

export type Operations = typeof operations;

export type Outcome = { readonly result: unknown } | { readonly error: string };

parentPort?.on('message', async ({ name, args }: { name: keyof Operations; args: unknown[] }) => {
  try {
    parentPort?.postMessage({ result: await Reflect.apply(operations[name], undefined, args) } satisfies Outcome);
  } catch (error) {
    parentPort?.postMessage({ error: messageOf(error) } satisfies Outcome);
  }
});
