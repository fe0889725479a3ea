// The parts that need no Bun. checks/http3.js tries the whole.
import dgram from 'node:dgram';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { certificate } from '../../test/support/certificates.js';
import { freePort } from '../../test/support/client.js';
import { tempTree } from '../../test/support/files.js';
import { readKeyPairs } from './certificates.ts';
import { UdpGate } from './udp-gate.ts';

test("keys and chains are paired across files, and within one as in acmemod's", async () => {
  const [a, b] = [await certificate('a.test'), await certificate('b.test')];
  const root = tempTree({ 'acme/a.pem': `${a.key}\n${a.cert}`, chain: b.cert, key: b.key });
  const pairs = readKeyPairs([`${root}/acme`, `${root}/key`, `${root}/chain`]);
  expect(pairs.map(({ names, key }) => [names, key])).toEqual([
    [['a.test'], a.key.trim()],
    [['b.test'], b.key.trim()],
  ]);
  expect(() => readKeyPairs([`${root}/acme`, `${root}/chain`])).toThrow(/no file has the unencrypted key .*chain$/);
  expect(() => readKeyPairs([`${root}/key`])).toThrow(/no PEM certificate/);
});

async function socketAt(address) {
  const socket = dgram.createSocket('udp4');
  onTestFinished(() => socket.close());
  await once(socket.bind(0, address), 'listening');
  return socket;
}

const long = (to, from = '') =>
  Buffer.from(`\xc0\0\0\0\x01\x08${to}${String.fromCharCode(from.length)}${from}`, 'latin1');
const short = (to) => Buffer.from(`\x40${to}`, 'latin1');

test.runIf(process.platform === 'linux')(
  "a handshake's connection IDs serve only the address that began it",
  async () => {
    const [quic, real, forged] = await Promise.all(['127.0.0.1', '127.0.0.2', '127.0.0.3'].map(socketAt));
    const [gate, port] = [new UdpGate(quic.address().port), await freePort()];
    await gate.listen('127.0.0.1', port);
    async function firstToArrive(sender, ...datagrams) {
      for (const datagram of datagrams) sender.send(datagram, port, '127.0.0.1');
      const [datagram, peer] = await once(quic, 'message');
      return { datagram, peer, from: gate.clientOf(peer).address };
    }

    const { peer, from } = await firstToArrive(real, long('chosen..'));
    expect([from, gate.clientOf({ ...peer, port: 1 })]).toEqual(['127.0.0.2', undefined]);
    quic.send(long('client..', 'issued..'), peer.port, peer.address);
    await once(real, 'message');
    const stolen = [long('chosen..'), long('issued..'), short('issued..')];
    expect(await firstToArrive(forged, ...stolen, long('its own.'))).toMatchObject({
      datagram: long('its own.'),
      from: '127.0.0.3',
    });
    expect(await firstToArrive(real, short('issued..'))).toMatchObject({ from: '127.0.0.2' });
  },
);
