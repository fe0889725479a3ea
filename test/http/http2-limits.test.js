import { once } from 'node:events';
import { expect, test } from 'vitest';
import { eventually } from '../support/command.js';
import { ask, closed, secureSite, session } from './secure.js';

const MIB = 1024 * 1024;

async function handle(request) {
  if (request.subPath === 'unread') await once(request.signal, 'abort');
  const body = request.hasBody
    ? Buffer.concat(await request.body().toArray()).length
    : Object.keys(request.cookies).length;
  return { kind: 'found', response: { body: String(body) } };
}

const client = async () =>
  session(
    (await secureSite({ extensions: [{ name: 'p', tags: { p: { create: () => ({ handle }) } } }], host: '<p/>' }))
      .secure,
    { maxSessionMemory: 1000 },
  );

test('hundreds of cookies pass, each in a field of its own as browsers send them, up to 16 KiB', async () => {
  const peer = await client();
  const cookies = (count) => ({ cookie: Array.from({ length: count }, (_, index) => `c${index}=1234567`) });
  expect((await ask(peer, '/', cookies(1000))).body).toBe('1000');
  expect((await ask(peer, '/', cookies(1300))).status).toBe(431);
  expect((await ask(peer, '/', cookies(115))).body).toBe('115');
});

test('the window is wide for a few uploads, and narrow for many', async () => {
  const peer = await client();
  const upload = () => peer.request({ ':path': '/unread', ':method': 'POST' }).on('error', () => {});
  const isWide = (wanted) => eventually(() => expect(peer.remoteSettings.initialWindowSize > MIB).toBe(wanted));
  const first = upload();
  expect((await ask(peer, '/', { ':method': 'POST' }, Buffer.alloc(6 * MIB))).body).toBe(String(6 * MIB));
  await isWide(true);
  const others = Array.from({ length: 10 }, upload);
  await isWide(false);
  for (const stream of others) stream.close(8);
  await isWide(true);
  first.close(8);
  await isWide(false);
});

test('a hundred uploads that nobody reads are held to a few times the window', async () => {
  const peer = await client();
  await ask(peer, '/', { ':method': 'POST' }, Buffer.alloc(MIB));
  const before = peer.socket.bytesWritten;
  const body = Buffer.alloc(4 * MIB);
  for (let n = 0; n < 99; n++)
    peer
      .request({ ':path': '/unread', ':method': 'POST' })
      .on('error', () => {})
      .end(body);
  // Each answer takes a round trip, in which the client sends all that it may.
  for (let n = 0; n < 20; n++) await ask(peer, '/');
  expect(peer.socket.bytesWritten - before).toBeLessThan(28 * MIB);
});

test('a client may close a large unread upload while the connection is over its limit on unread bytes', async () => {
  const peer = await client();
  const upload = () => peer.request({ ':path': '/unread', ':method': 'POST' }).on('error', () => {});
  const windowBecomes = (size) => eventually(() => expect(peer.remoteSettings.initialWindowSize).toBe(size));
  const send = (streams, size) =>
    Promise.all(streams.map((stream) => new Promise((sent) => stream.write(Buffer.alloc(size), sent))));
  const large = [upload(), upload()];
  await windowBecomes(4 * MIB);
  await send(large, 4 * MIB);
  const small = Array.from({ length: 95 }, upload);
  await windowBecomes(192 * 1024);
  await send(small, 192 * 1024);
  large[0].destroy();
  await closed(large[0]);
  expect((await ask(peer, '/')).status).toBe(200);
});

test('thirty uploads that start on a wide window all arrive whole', async () => {
  const peer = await client();
  const upload = async () => (await ask(peer, '/', { ':method': 'POST' }, Buffer.alloc(MIB / 4))).body;
  await upload();
  expect(await Promise.all(Array.from({ length: 30 }, upload))).toEqual(Array(30).fill(String(MIB / 4)));
});
