import { isIP, isIPv6, SocketAddress } from 'node:net';
import type { IPv4, IPv6 } from 'ipaddr.js';
import { requirePackage } from '../require.js';

const ipaddr = requirePackage<typeof import('ipaddr.js')>('ipaddr.js');

type Range = [IPv4 | IPv6, number];

/**
 * Makes a test for whether an address lies in any of the ranges, which are addresses or CIDR blocks of either family.
 * An IPv4 address mapped into IPv6 counts as IPv4. Throws if a range is malformed.
 *
 * @example
 * addressMatcher(['10.0.0.0/8', '::1'])(request.remoteAddress);
 */
export function addressMatcher(ranges: readonly string[]): (address: string) => boolean {
  const parsed = ranges.map(parseRange);
  return (text) => {
    if (!isIP(text)) return false;
    const address = parseAddress(text);
    return parsed.some(([network, bits]) => network.kind() === address.kind() && address.match(network, bits));
  };
}

/**
 * An IP address as a socket would report it, or `undefined` if the text is not one or has a zone such as `%eth0`.
 *
 * @example
 * normalizeAddress('::FFFF:192.0.2.1'); // '192.0.2.1'
 */
export function normalizeAddress(text: string): string | undefined {
  const family = text.includes('%') ? 0 : isIP(text);
  if (family === 0) return undefined;
  if (family === 4) return text;
  const address = parseAddress(text);
  if (address.kind() === 'ipv4') return address.toString();
  return new SocketAddress({ address: text, family: 'ipv6' }).address;
}

/**
 * A key for counting by client: an IPv4 address itself, or the /64 prefix of an IPv6 address, since such a client can
 * choose any address in it. Other text is returned unchanged.
 *
 * @example
 * const count = counts.get(clientNetwork(request.remoteAddress));
 */
export function clientNetwork(text: string): string {
  if (!isIPv6(text)) return text;
  const address = parseAddress(text);
  return address instanceof ipaddr.IPv6 ? address.parts.slice(0, 4).join(':') : address.toString();
}

function parseAddress(text: string): Range[0] {
  // The library would take `::10.0.0.1`, which is an IPv6 address like any other, for `::ffff:10.0.0.1`.
  return ipaddr.process(text.replace(/%.*/, '').replace(/^::(?=\d+\.)/, '0::0:'));
}

function parseRange(text: string): Range {
  const [, name = '', written] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const width = isIP(name) === 4 ? 32 : 128;
  const network = isIP(name) ? parseAddress(name) : undefined;
  const bits = Number(written ?? width) - (network?.kind() === 'ipv4' ? width - 32 : 0);
  if (network && bits >= 0 && Number(written ?? width) <= width) return [network, bits];
  throw new Error(`expected an IP address or a block such as 192.0.2.0/24, got "${text}"`);
}
