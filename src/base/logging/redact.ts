/** Keeps secrets and personal data out of the access log. */
import { isIPv4, isIPv6 } from 'node:net';

/** How often a parameter is decoded: a URL inside a parameter may hold another. */
const MAX_DECODINGS = 3;

/**
 * Returns a function that removes the named parameters from a URL's query and fragment. A final `*` in a name matches
 * any text. Applications differ in what they take for a name, so every reading counts: any case, percent-encoded, after
 * a semicolon, as `name[key]`, and with a dot or a space for an underscore. A parameter whose value is a URL with such
 * a parameter is removed too.
 */
export function parameterRemover(names: readonly string[]): (url: string) => string {
  const keys = names.map((name) => keyOf(decode(Buffer.from(name).toString('latin1'))));
  const prefixes = keys.filter((key) => key.endsWith('*')).map((key) => key.slice(0, -1));
  const exact = new Set(keys);
  const isNamed = (pair: string): boolean => {
    const key = keyOf(pair);
    const bracket = key.indexOf('[');
    if (bracket > 0 && (exact.has(key.slice(0, bracket)) || exact.has(key.replace('[', '_')))) return true;
    return exact.has(key) || prefixes.some((prefix) => key.startsWith(prefix));
  };
  const isKept = (parameter: string): boolean => {
    let text = parameter;
    for (let round = 0; round < MAX_DECODINGS && text.includes('%'); round++) text = decode(text);
    return !text.split(/[?&;#]/).some(isNamed);
  };
  return (url) => {
    const start = url.search(/[?#]/) + 1;
    if (start === 0) return url;
    const kept = url.slice(start).split('&').filter(isKept);
    return kept.length === 0 ? url.slice(0, start - 1) : url.slice(0, start) + kept.join('&');
  };
}

/** Decodes to one character a byte, so no sequence is invalid. */
function decode(text: string): string {
  return text.replace(/%[\da-f]{2}/gi, (code) => String.fromCharCode(Number.parseInt(code.slice(1), 16)));
}

function keyOf(pair: string): string {
  const [name = ''] = pair.split(/[=\0]/, 1);
  return name
    .replace(/^[ +]+/, '')
    .replace(/[ +.]/g, '_')
    .toLowerCase();
}

/** Keeps the first 24 bits of an IPv4 address, and the first 48 of an IPv6 address. Anything else becomes empty. */
export function maskAddress(address: string): string {
  if (isIPv4(address)) return `${address.slice(0, address.lastIndexOf('.'))}.0`;
  if (!isIPv6(address)) return '';
  const [head = [], tail = []] = shortest(address.replace(/%.*/, ''))
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail];
  return shortest(`${groups.slice(0, 3).join(':')}::`);
}

function shortest(ipv6: string): string {
  return new URL(`http://[${ipv6}]`).hostname.slice(1, -1);
}
