import { createPrivateKey } from 'node:crypto';
import { expect, test } from 'vitest';
import { certificate } from '../support/certificates.js';
import { site } from '../support/site.js';
import { handshake } from './secure.js';

const pair = (name) => `<certificate>@ROOT@/${name}.crt</certificate><privatekey>@ROOT@/${name}.key</privatekey>`;
const CLIENTS = [
  { sigalgs: 'rsa_pss_rsae_sha256' },
  { sigalgs: 'ecdsa_secp256r1_sha256' },
  {},
  { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-RSA-AES128-GCM-SHA256' },
  { maxVersion: 'TLSv1.2' },
];
const BOTH = ['rsa', 'ec', 'ec', 'rsa', 'ec'];

const made = {
  rsa: await certificate('a.test', { keyType: 'rsa' }),
  ec: await certificate('a.test'),
  second: await certificate('a.test'),
  other: await certificate('b.test', { keyType: 'rsa' }),
  expired: await certificate('a.test', {
    keyType: 'rsa',
    notBeforeDate: new Date(1e12),
    notAfterDate: new Date(1.1e12),
  }),
};
const FILES = Object.fromEntries(
  Object.entries(made).flatMap(([name, { cert, key }]) => [
    [`${name}.crt`, cert],
    [`${name}.key`, key],
  ]),
);

/** The type of key that each of `CLIENTS` gets, and the warnings. */
async function serve(inside, files) {
  const { server, logs } = await site({
    server: `<port protocol="HTTPS">127.0.0.1:0</port><ssl>${inside}</ssl>`,
    files: { ...FILES, ...files },
  });
  const port = Number(new URL((await server.listen())[1]).port);
  const typeFor = (options) =>
    handshake(port, options).then(
      (socket) => socket.getPeerX509Certificate().publicKey.asymmetricKeyType,
      () => 'none',
    );
  return { port, types: await Promise.all(CLIENTS.map(typeFor)), warnings: logs.map(({ msg }) => msg) };
}

test.each([
  pair('rsa') + pair('ec'),
  pair('ec') + pair('rsa'),
  (pair('rsa') + pair('ec')).replace(/(<privatekey>.*?)(<certificate>.*?<\/certificate>)/, '$2$1'),
])('each client gets a key that it can use, and ECDSA if it can use both: %s', async (inside) => {
  expect(await serve(inside)).toMatchObject({ types: BOTH, warnings: [] });
});

test('each certificate is sent with its own chain', async () => {
  const files = {};
  for (const keyType of ['rsa', 'ec']) {
    const extensions = [{ name: 'basicConstraints', cA: true }];
    const ca = await certificate(`${keyType} authority`, { keyType, extensions });
    const { cert, key } = await certificate('a.test', { keyType, ca });
    Object.assign(files, { [`${keyType}.crt`]: `${cert}\n${ca.cert}`, [`${keyType}.key`]: key });
  }
  const { port } = await serve(pair('rsa') + pair('ec'), files);
  const issuer = async (options) =>
    (await handshake(port, options)).getPeerCertificate(true).issuerCertificate.subject.CN;
  expect([await issuer(CLIENTS[0]), await issuer(CLIENTS[1])]).toEqual(['rsa authority', 'ec authority']);
});

test('each key may have a passphrase of its own, or none', async () => {
  const encrypted = (name) =>
    createPrivateKey(made[name].key).export({ type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase: name });
  const locked = (name) => `${pair(name)}<passphrasefile>@ROOT@/${name}</passphrasefile>`;
  const files = { 'rsa.key': encrypted('rsa'), rsa: 'rsa', ec: 'ec' };
  const expected = { types: BOTH, warnings: [] };
  expect(await serve(locked('rsa') + pair('ec'), files)).toMatchObject(expected);
  expect(await serve(locked('rsa') + locked('ec'), { ...files, 'ec.key': encrypted('ec') })).toMatchObject(expected);
});

test.each([
  [pair('second'), /second\.crt is not served: a later <certificate> has the same type of key, EC/],
  [pair('other'), /other\.crt is not served: it is for b\.test .* the last <certificate> for a\.test/],
  [pair('expired'), /expired\.crt is not served: it expired/],
  [pair('missing'), /missing\.crt is not served: cannot read/],
  [pair('rsa').replace('rsa.key', 'other.key'), /rsa\.crt is not served: the key .* does not match/],
  ['<certificate>@ROOT@/rsa.crt</certificate>', /rsa\.crt is not served: each <certificate> needs a <privatekey>/],
  ['<curve>P-384</curve><curve>X25519:P-256</curve>', /this <curve> overrides the setting at/],
])('after %s, the last pair is served alone, with a warning', async (earlier, warning) => {
  expect(await serve(earlier + pair('ec'))).toMatchObject({
    types: ['none', 'ec', 'ec', 'none', 'ec'],
    warnings: [expect.stringMatching(warning)],
  });
});
