/**
 * Owns the public UDP port, so that a client's address can be believed.
 *
 * Bun's QUIC stack validates a new address once a connection is established, but takes any during the handshake. A client
 * could thus begin at its own address, finish from a forged one, and pass every rule for that. So Bun listens on loopback,
 * and this relay holds each handshake's connection IDs to the address that first used them. Each client gets a loopback
 * address of its own, by which its requests are known.
 */
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import type { Client } from './backend.js';

const QUIC_VERSIONS = [1, 0x6b3343cf];
/** The length of the connection IDs that Bun issues. */
const ID_BYTES = 8;
/** Bun would find the loopback's limit, not the path's. */
const MAX_DATAGRAM_BYTES = 1350;
const BUFFER_BYTES = 4 * 1024 * 1024;
/** Longer than Bun waits for a handshake. */
const HANDSHAKE_MS = 20_000;
/** For a client that has made a request. Browsers send pings while one is open. */
const IDLE_MS = 120_000;
const SWEEP_MS = 5000;
/** Past these, new clients are ignored, and use TCP. */
const MAX_FLOWS = 10_000;
const MAX_PINS = 100_000;

/** The datagrams of one address and port. */
interface Flow {
  readonly client: Client;
  readonly key: string;
  readonly alias: string;
  readonly socket: Socket;
  lifetime: number;
  heardAt: number;
}

const hasLongHeader = (datagram: Buffer): boolean => (datagram[0] ?? 0) >= 0x80;

/** The connection ID whose length is at `at` (RFC 8999). */
const idAt = (datagram: Buffer, at: number): string => datagram.toString('hex', at + 1, at + 1 + (datagram[at] ?? 0));

export class UdpGate {
  readonly #innerPort: number;
  readonly #byClient = new Map<string, Flow>();
  readonly #byAlias = new Map<string, Flow>();
  readonly #pins = new Map<string, { readonly key: string; readonly at: number }>();
  #aliases = 0;

  constructor(innerPort: number) {
    this.#innerPort = innerPort;
    setInterval(() => this.#sweep(), SWEEP_MS).unref();
  }

  async listen(address: string, port: number): Promise<void> {
    const outer = udpSocket(isIPv6(address) ? 'udp6' : 'udp4');
    await once(outer.bind(port, address), 'listening');
    outer.on('message', (datagram, from) => {
      const key = `${from.address} ${from.port} ${address}`;
      if (!this.#admits(datagram, key)) return;
      const flow = this.#byClient.get(key) ?? this.#open(key, from, outer);
      if (!flow) return;
      flow.heardAt = performance.now();
      flow.socket.send(datagram, this.#innerPort, '127.0.0.1');
    });
  }

  /** The client behind a peer of Bun's. Another program on this machine has none. */
  clientOf(peer: Client | null): Client | undefined {
    const flow = this.#byAlias.get(peer?.address ?? '');
    if (!flow || flow.socket.address().port !== peer?.port) return undefined;
    flow.lifetime = IDLE_MS;
    return flow.client;
  }

  /** Only a datagram's first packet counts, since Bun ignores later ones with another ID. */
  #admits(datagram: Buffer, key: string): boolean {
    if (datagram.length <= ID_BYTES) return false;
    const isLong = hasLongHeader(datagram);
    const id = isLong ? idAt(datagram, 5) : datagram.toString('hex', 1, 1 + ID_BYTES);
    const pin = this.#pins.get(id);
    if (pin && pin.key !== key) return false;
    if (!isLong) return true;
    if (!QUIC_VERSIONS.includes(datagram.readUInt32BE(1)) || (!pin && this.#pins.size >= MAX_PINS)) return false;
    this.#pins.set(id, { key, at: performance.now() });
    return true;
  }

  #open(key: string, { address, port }: Client, outer: Socket): Flow | undefined {
    if (this.#byClient.size >= MAX_FLOWS) return undefined;
    // An alias that was soon used again could give an old connection a new client. Linux has all of 127.0.0.0/8.
    const number = 2 ** 16 + (this.#aliases++ % (2 ** 24 - 2 ** 17));
    const alias = [127, number >> 16, (number >> 8) & 255, number & 255].join('.');
    const socket = udpSocket('udp4').bind(0, alias);
    socket.on('message', (datagram, from) => {
      if (from.port !== this.#innerPort || from.address !== '127.0.0.1' || datagram.length > MAX_DATAGRAM_BYTES) return;
      if (hasLongHeader(datagram))
        this.#pins.set(idAt(datagram, 6 + (datagram[5] ?? 0)), { key, at: performance.now() });
      outer.send(datagram, port, address);
    });
    const flow = { client: { address, port }, key, alias, socket, lifetime: HANDSHAKE_MS, heardAt: 0 };
    this.#byClient.set(key, flow);
    this.#byAlias.set(alias, flow);
    return flow;
  }

  #sweep(): void {
    const now = performance.now();
    for (const [id, { at }] of this.#pins) if (now - at > HANDSHAKE_MS) this.#pins.delete(id);
    for (const { key, alias, socket, heardAt, lifetime } of this.#byClient.values()) {
      if (now - heardAt <= lifetime) continue;
      this.#byClient.delete(key);
      this.#byAlias.delete(alias);
      socket.close();
    }
  }
}

/** A datagram that cannot be sent is lost, like any other. */
function udpSocket(type: 'udp4' | 'udp6'): Socket {
  return createSocket({ type, recvBufferSize: BUFFER_BYTES, sendBufferSize: BUFFER_BYTES }).on('error', () => {});
}
