import { once } from 'node:events';
import { expect, test } from 'vitest';
import { running } from '../process/running.js';
import { certificate, certificateFiles, ssl } from '../support/certificates.js';
import { freePort } from '../support/client.js';
import { site } from '../support/site.js';
import { handshake, secureSite } from './secure.js';

const subject = async (port, options) => (await handshake(port, options)).getPeerCertificate().subject.CN;
const TLS_1_2 = { maxVersion: 'TLSv1.2' };

test.each([
  ['ec', 'rsa'],
  ['rsa', 'ec'],
])('with an %s key on the server and an %s key on a host, each name gets its own certificate', async (main, own) => {
  const { secure } = await secureSite({
    files: {
      ...(await certificateFiles('main.test', { keyType: main })),
      ...(await certificateFiles('own.test', { keyType: own })),
    },
    hosts: `<host hostfilter="own.test">${ssl('own.test')}</host><host/>`,
  });
  for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
    const names = ['own.test', 'own.test.', 'else.test'].map((name) =>
      subject(secure, { servername: name, maxVersion }),
    );
    expect(await Promise.all(names)).toEqual(['own.test', 'own.test', 'main.test']);
  }
});

test('TLS 1.2 offers only ECDHE with AEAD', async () => {
  const { secure } = await secureSite({ files: await certificateFiles('main.test', { keyType: 'rsa' }) });
  const others = 'ALL:!ECDHE:ECDHE+AES:!AESGCM:!AESCCM';
  for (const ciphers of [others, 'AES128-GCM-SHA256', 'ECDHE-RSA-AES128-SHA256', 'DHE-RSA-AES128-GCM-SHA256']) {
    await expect(handshake(secure, { ...TLS_1_2, ciphers })).rejects.toThrow(/handshake failure/);
  }
  expect((await handshake(secure, TLS_1_2)).getCipher().name).toBe('ECDHE-RSA-AES128-GCM-SHA256');
});

test("a host's <ciphers> and <curve> hold for that host alone", async () => {
  const { secure } = await secureSite({
    hosts: `<host hostfilter="old.test"><ssl><ciphers>ECDHE-ECDSA-AES128-SHA256</ciphers></ssl></host>
      <host hostfilter="curve.test"><ssl><curve>P-384</curve></ssl></host><host/>`,
  });
  const cipher = async (servername) => (await handshake(secure, { servername, ...TLS_1_2 })).getCipher().name;
  expect([await cipher('old.test'), await cipher('else.test')]).toEqual([
    'ECDHE-ECDSA-AES128-SHA256',
    'ECDHE-ECDSA-AES128-GCM-SHA256',
  ]);
  await handshake(secure, { servername: 'curve.test', ecdhCurve: 'X25519:P-384' });
  await handshake(secure, { servername: 'else.test', ecdhCurve: 'X25519' });
  await expect(handshake(secure, { servername: 'curve.test', ecdhCurve: 'X25519' })).rejects.toThrow(/handshake/);
});

test('a session resumes after a reload, on workers that did not make it', async () => {
  const port = await freePort();
  const server = await running({
    files: await certificateFiles('a.test'),
    server: `<workers>2</workers><port protocol="HTTPS">127.0.0.1:${port}</port>${ssl('a.test')}`,
  });
  const first = await handshake(port);
  const [session] = await once(first.resume(), 'session');
  expect(first.isSessionReused()).toBe(false);
  first.destroy();
  expect((await server.command('reload')).code).toBe(0);
  expect((await handshake(port, { session })).isSessionReused()).toBe(true);
});

test('an extension supplies certificates, and a name that it does not know gets an alert', async () => {
  const known = await certificate('known.test');
  const source = { isConfigured: () => true, find: async ({ name }) => (name === 'known.test' ? known : undefined) };
  const { server } = await site({
    server: '<port protocol="HTTPS">127.0.0.1:0</port>',
    extensions: [{ name: 'supplier', provides: { certificates: { source } } }],
  });
  const port = Number(new URL((await server.listen())[1]).port);
  expect(await subject(port, { servername: 'Known.test' })).toBe('known.test');
  await expect(handshake(port, { servername: 'else.test' })).rejects.toThrow(/unrecognized name/);
});
