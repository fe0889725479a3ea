import dns from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';

/** Where a Redis server is, and how to log in. */
export interface Address {
  /** The URL without its credentials, for logs. */
  readonly label: string;
  readonly socket:
    | { path: string; tls: false }
    | { host: string; port: number; tls: false }
    | { host: string; port: number; tls: true; servername?: string };
  readonly database: number;
  readonly username: string | undefined;
  readonly password: string | undefined;
}

const DEFAULT_PORT = 6379;
const FORMS = 'expected redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], the same with rediss:, or unix:///PATH';

/** The errors never quote the URL, which may hold a password. */
export function parseAddress(text: string): Address {
  // A URL may have credentials only if it has a host.
  const spelled = text.replace(/^unix:\/\/([^/]*@)?\//, 'unix://$1localhost/');
  if (!URL.canParse(spelled)) throw new Error(FORMS);
  const { protocol, hostname, port, pathname, search, hash, username, password } = new URL(spelled);
  const login = { username: decode(username) || undefined, password: decode(password) || undefined };
  if (search || hash) throw new Error('it takes no "?" or "#"; in a password, write them as %3F and %23');
  if (protocol === 'unix:' && spelled !== text && pathname !== '/')
    return { label: `unix://${pathname}`, socket: { path: decode(pathname), tls: false }, database: 0, ...login };
  if (!/^rediss?:$/.test(protocol) || !hostname || !/^(\/\d{0,9})?$/.test(pathname)) throw new Error(FORMS);

  const database = Number(pathname.slice(1));
  const place = { host: hostname.replace(/^\[|\]$/g, ''), port: Number(port || DEFAULT_PORT) };
  const sni = isIP(place.host) ? {} : { servername: place.host };
  return {
    label: `${protocol}//${hostname}:${place.port}${database ? `/${database}` : ''}`,
    socket: protocol === 'rediss:' ? { ...place, ...sni, tls: true } : { ...place, tls: false },
    database,
    ...login,
  };
}

/** The options for a socket that connects without waiting for DNS. They keep the name, which TLS verifies. */
export async function resolveSocket({ socket }: Address): Promise<Address['socket'] & { lookup?: LookupFunction }> {
  if ('path' in socket || isIP(socket.host)) return socket;
  const found = await dns.promises.lookup(socket.host, { all: true, hints: dns.ADDRCONFIG });
  const lookup: LookupFunction = (_, { all }, done) =>
    process.nextTick(done, null, all ? found : found[0]?.address, found[0]?.family);
  return { ...socket, lookup };
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new Error('it has a bad percent escape; write "%" as %25');
  }
}
