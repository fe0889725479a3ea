import { isIP } from 'node:net';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseClientHello } from '../../dist/src/http/connections/client-hello.js';
import { parseProxyHeader } from '../../dist/src/http/connections/proxy-protocol.js';
import { damagedBytes, seeded } from '../support/seeded.js';

const RUNS = seeded(1000, 8446);

const port = fc.nat(65_535);
const version1 = fc.tuple(fc.ipV4(), port).map(([address, port]) => ({
  client: { address, port },
  bytes: Buffer.from(`PROXY TCP4 ${address} 10.0.0.1 ${port} 443\r\n`),
}));
const version2 = fc.tuple(fc.ipV4(), port, fc.uint8Array({ maxLength: 20 })).map(([address, port, extra]) => {
  const block = [...address.split('.').map(Number), 10, 0, 0, 1, port >> 8, port & 255, 1, 187, ...extra];
  return {
    client: { address, port },
    bytes: Buffer.from([...Buffer.from('\r\n\r\n\0\r\nQUIT\n'), 0x21, 0x11, 0, block.length, ...block]),
  };
});
const header = fc.oneof(version1, version2);

function outcome(parse, bytes) {
  try {
    return parse(bytes) ?? 'incomplete';
  } catch (error) {
    expect(error.message).toMatch(/^its? /);
    return 'invalid';
  }
}

test('a PROXY header is read when it is whole, and what follows is left', () => {
  fc.assert(
    fc.property(header, fc.nat(), fc.uint8Array(), ({ client, bytes }, cut, rest) => {
      expect(parseProxyHeader(bytes.subarray(0, 1 + (cut % (bytes.length - 1))))).toBeUndefined();
      expect(parseProxyHeader(Buffer.concat([bytes, rest]))).toEqual({ value: client, consumed: bytes.length });
    }),
    RUNS,
  );
});

test('a damaged PROXY header gives an address, nothing, or an error of ours', () => {
  const seen = new Set();
  fc.assert(
    fc.property(damagedBytes(header.map(({ bytes }) => bytes)), (bytes) => {
      const result = outcome(parseProxyHeader, bytes);
      seen.add(typeof result === 'string' ? result : 'read');
      if (typeof result === 'string') return;
      expect(result.consumed).toBeLessThanOrEqual(bytes.length);
      if (result.value) expect(isIP(result.value.address) > 0 && result.value.port <= 65_535).toBe(true);
    }),
    RUNS,
  );
  expect(seen.size).toBe(3);
});

/** What OpenSSL sends. */
const hello = await new Promise((write) => {
  const socket = new Duplex({ read() {}, write: (bytes) => write(Buffer.from(bytes)) });
  tls.connect({ socket, servername: 'A.example', ALPNProtocols: ['h2', 'http/1.1'] });
});

test('a ClientHello is read however it is split into records', () => {
  fc.assert(
    fc.property(fc.integer({ min: Math.ceil(hello.length / 60), max: hello.length }), fc.nat(), (size, cut) => {
      const records = [];
      for (let at = 5; at < hello.length; at += size) {
        const part = hello.subarray(at, at + size);
        records.push(Buffer.from([22, 3, 1, part.length >> 8, part.length & 255]), part);
      }
      const bytes = Buffer.concat(records);
      expect(parseClientHello(bytes.subarray(0, cut % bytes.length))).toBeUndefined();
      expect(parseClientHello(bytes).value).toEqual({ name: 'a.example', protocols: ['h2', 'http/1.1'] });
    }),
    RUNS,
  );
});

test('a damaged ClientHello gives a name, nothing, or an error of ours', () => {
  const seen = new Set();
  fc.assert(
    fc.property(damagedBytes(fc.constant(hello)), (bytes) => {
      const result = outcome(parseClientHello, bytes);
      seen.add(typeof result === 'string' ? result : typeof result.value.name);
    }),
    RUNS,
  );
  expect([...seen].sort()).toEqual(['incomplete', 'invalid', 'string']);
});
