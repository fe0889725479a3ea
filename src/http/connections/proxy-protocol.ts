/** The PROXY protocol, versions 1 and 2: a header in which a load balancer names the client of a connection. */
import { isIPv4, isIPv6 } from 'node:net';
import { normalizeAddress } from '../../base/patterns/addresses.js';
import type { PreambleParser } from './preamble.js';

export interface ProxiedClient {
  readonly address: string;
  readonly port: number;
}

const V1_START = Buffer.from('PROXY ');
const V1_MAX_BYTES = 107;
const V2_START = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_HEAD_BYTES = 16;
const [LOCAL, PROXY] = [0x20, 0x21];
/** By the address family: how long an address is. */
const ADDRESS_BYTES: Readonly<Record<number, number>> = { 1: 4, 2: 16 };

/** The value is `undefined` for the balancer's own connection, such as a health check. */
export const parseProxyHeader: PreambleParser<ProxiedClient | undefined> = (bytes) => {
  const startsLike = (start: Buffer): boolean =>
    start.subarray(0, bytes.length).equals(bytes.subarray(0, start.length));
  if (startsLike(V1_START)) return parseVersion1(bytes);
  if (startsLike(V2_START)) return parseVersion2(bytes);
  throw new Error('it sent no PROXY header');
};

const parseVersion1: typeof parseProxyHeader = (bytes) => {
  const end = bytes.subarray(0, V1_MAX_BYTES).indexOf('\r\n');
  if (end < 0 && bytes.length < V1_MAX_BYTES) return undefined;
  const [, family, source = '', destination = '', ...ports] = bytes.toString('latin1', 0, Math.max(0, end)).split(' ');
  if (family === 'UNKNOWN') return { value: undefined, consumed: end + 2 };
  const isAddress = family === 'TCP4' ? isIPv4 : isIPv6;
  const address = isAddress(source) && isAddress(destination) ? normalizeAddress(source) : undefined;
  const hasPorts = ports.length === 2 && ports.every((port) => /^(0|[1-9]\d*)$/.test(port) && Number(port) <= 65535);
  if ((family !== 'TCP4' && family !== 'TCP6') || !address || !hasPorts)
    throw new Error('its PROXY header is malformed');
  return { value: { address, port: Number(ports[0]) }, consumed: end + 2 };
};

const parseVersion2: typeof parseProxyHeader = (bytes) => {
  if (bytes.length < V2_HEAD_BYTES) return undefined;
  const command = bytes.readUInt8(12);
  const family = bytes.readUInt8(13) >> 4;
  const length = bytes.readUInt16BE(14);
  const size = command === PROXY ? ADDRESS_BYTES[family] : undefined;
  if ((command !== LOCAL && command !== PROXY) || family > 3 || (size && length < 2 * size + 4)) {
    throw new Error('its PROXY header is malformed');
  }
  const consumed = V2_HEAD_BYTES + length;
  if (bytes.length < consumed) return undefined;
  if (!size) return { value: undefined, consumed };
  const source = bytes.subarray(V2_HEAD_BYTES, V2_HEAD_BYTES + size);
  const text = size === 4 ? source.join('.') : source.toString('hex').replace(/(.{4})(?!$)/g, '$1:');
  return {
    value: { address: normalizeAddress(text) ?? text, port: bytes.readUInt16BE(V2_HEAD_BYTES + 2 * size) },
    consumed,
  };
};
