import { isIPv4 } from 'node:net';
import { addressMatcher } from 'ozoned';

const isGlobalUnicast = addressMatcher(['2000::/3']);

const isSpecial = addressMatcher([
  ...['0.0.0.0/8', '127.0.0.0/8', '169.254.0.0/16'], // this host and its link
  ...['10.0.0.0/8', '100.64.0.0/10', '172.16.0.0/12', '192.168.0.0/16'], // private networks
  ...['192.0.2.0/24', '198.51.100.0/24', '203.0.113.0/24', '2001:db8::/32', '3fff::/20'], // documentation
  ...['192.0.0.0/24', '198.18.0.0/15', '2001::/23'], // protocols' own, Teredo among them, and benchmarks
  ...['192.88.99.0/24', '2002::/16'], // 6to4
  '224.0.0.0/3', // multicast, reserved and broadcast
]);

/**
 * Whether the text is the address of a host on the Internet. An IPv6 one must be global unicast, which also rules out
 * those that wrap an IPv4 address: mapped, compatible, translated and NAT64.
 */
export function isPublicAddress(text: string): boolean {
  return (isIPv4(text) || isGlobalUnicast(text)) && !isSpecial(text) && !text.includes('%');
}
