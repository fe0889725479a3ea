import { randomBytes } from 'node:crypto';
import { found, next } from 'ozoned';
import { expect, test } from 'vitest';
import { running } from '../process/running.js';
import { certificateFiles, ssl } from '../support/certificates.js';
import { freePort } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';
import { ask, closed, handshake, secureSite, session } from './secure.js';

const subject = async (port, servername) => (await handshake(port, { servername })).getPeerCertificate().subject.CN;

async function* failing() {
  yield 'part';
  throw new Error('cut');
}

const probe = {
  name: 'probe',
  tags: {
    probe: {
      create: () => ({
        handle({ subPath, protocol, ssl, host, headers, url }) {
          if (subPath === 'cut') return found({ body: failing() });
          if (subPath !== 'who') return next();
          const body = JSON.stringify({ protocol, ssl, host, url, names: Object.keys(headers) });
          return found({ headers: { connection: 'close', etag: ['"a"'], 'set-cookie': ['a=1', 'b=2'] }, body });
        },
      }),
    },
  },
};

test("SNI chooses a host's certificate, and any other name gets the server's", async () => {
  const { secure } = await secureSite({
    files: await certificateFiles('own.test'),
    hosts: `<host hostfilter="own.test *.own.test">${ssl('own.test')}</host><host/>`,
  });
  const names = await Promise.all(
    ['own.test', 'A.Own.test', 'else.test', undefined].map((name) => subject(secure, name)),
  );
  expect(names).toEqual(['own.test', 'own.test', 'main.test', 'main.test']);
});

test('TLS 1.1 is refused', async () => {
  const { secure } = await secureSite({});
  const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'DEFAULT@SECLEVEL=0' };
  await expect(handshake(secure, old)).rejects.toThrow(/protocol version/);
  expect((await handshake(secure, { maxVersion: 'TLSv1.2' })).getProtocol()).toBe('TLSv1.2');
});

test('a key of another certificate fails the load and names both files', async () => {
  const files = { ...(await certificateFiles('a.test')), ...(await certificateFiles('b.test')) };
  await expect(site({ files, server: ssl('a.test', 'b.test') })).rejects.toThrow(
    /:4:\d+: the key .*b\.test\.key does not match the certificate .*a\.test\.crt/,
  );
  await expect(site({ server: '<port protocol="HTTPS">127.0.0.1:0</port>' })).rejects.toThrow('needs a certificate');
});

test('HTTP/2 and HTTP/1.1 share the port and the chain', async () => {
  const big = randomBytes(3e6);
  const { secure } = await secureSite({
    loads: ['staticmod'],
    extensions: [probe],
    files: { big },
    host: '<probe/><static dir="@ROOT@"/>',
  });
  const client = session(secure);
  const who = await ask(client, '/x/../who', { ':authority': 'Main.test' });
  expect(JSON.parse(who.body)).toEqual({
    protocol: 'HTTP/2.0',
    ssl: true,
    host: 'main.test',
    url: 'https://main.test/who',
    names: ['host'],
  });
  expect(who.headers['set-cookie']).toEqual(['a=1', 'b=2']);
  expect((await ask(client, '/big')).bytes.equals(big)).toBe(true);
  expect(await ask(client, '/big', { range: 'bytes=5-9' })).toMatchObject({ status: 206, bytes: big.subarray(5, 10) });
  expect(await ask(client, '/big', { ':method': 'HEAD' })).toMatchObject({
    body: '',
    headers: { 'content-length': '3000000' },
  });
  expect((await ask(client, '/main.test.key')).status).toBe(404);
  expect((await ask(client, '/who', { ':authority': 'a.test', host: 'b.test' })).status).toBe(400);
  await expect(ask(client, '/cut')).rejects.toThrow('NGHTTP2_INTERNAL_ERROR');

  const socket = await handshake(secure, { ALPNProtocols: ['http/1.1'] });
  socket.write('GET /who HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n');
  expect(String(Buffer.concat(await socket.toArray()))).toContain('"protocol":"HTTP/1.1","ssl":true');
});

test('on HTTP/2, request.raw works before and after the head is sent', async () => {
  const seen = [];
  function handle(request) {
    const { subPath } = request;
    if (subPath === 'before') request.raw.res.setHeader('x-early', request.raw.req.url);
    if (subPath === 'own') {
      request.raw.res.writeHead(202).end('own');
      return { kind: 'abandon' };
    }
    if (subPath === 'after') request.defer(() => seen.push(request.raw.res.statusCode, request.raw.res.headersSent));
    return found({ status: 201, headers: subPath === 'bad' ? { 'a(b': '1' } : {}, body: 'page' });
  }
  const { secure, accessLog } = await secureSite({
    extensions: [{ name: 'raw', tags: { raw: { create: () => ({ handle }) } } }],
    host: '<raw/>',
  });
  const client = session(secure);
  expect(await ask(client, '/before')).toMatchObject({ status: 201, body: 'page', headers: { 'x-early': '/before' } });
  expect(await ask(client, '/own')).toMatchObject({ status: 202, body: 'own' });
  expect(await ask(client, '/after')).toMatchObject({ status: 201, body: 'page' });
  expect((await ask(client, '/bad')).status).toBe(500);
  expect((await ask(client, '/own', { ':method': 'HEAD' })).status).toBe(202);
  await eventually(() => expect(accessLog.map((line) => JSON.parse(line).status)).toEqual([201, 202, 201, 500, 202]));
  expect(seen).toEqual([201, true]);
});

test('a renewed certificate goes live under --watch, and an HTTP/2 stream outlasts the reload', async () => {
  const port = await freePort();
  const files = await certificateFiles('a.test');
  const server = await running({
    files,
    flags: ['-w'],
    server: `<port protocol="HTTPS">127.0.0.1:${port}</port>${ssl('a.test')}`,
  });
  const client = session(port);
  const events = client.request({ ':path': '/events' });
  await new Promise((data) => events.once('data', data));
  const warned = new Promise((goaway) => client.on('goaway', goaway));
  const { 'b.test.crt': cert, 'b.test.key': key } = await certificateFiles('b.test');
  server.write({ 'a.test.crt': cert, 'a.test.key': key });
  await eventually(async () => expect(await subject(port)).toBe('b.test'));
  await warned;
  await new Promise((data) => events.once('data', data));
  events.close();
  await closed(client);
});
