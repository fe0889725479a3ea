/** `$r(name)` and `$h(Header-Name)`: what a template can take from the request. */
import type { IncomingHttpHeaders } from 'node:http';
import { suggest } from '../diagnostics/suggest.js';
import { encodePath } from '../paths/path.js';

/** The part of a request that templates use. */
export interface RequestValues {
  readonly id: string;
  readonly ssl: boolean;
  readonly host: string;
  readonly rawPath: string;
  readonly query: string;
  readonly remoteAddress: string;
  readonly headers: Readonly<IncomingHttpHeaders>;
  readonly credentials: { readonly user: string } | undefined;
  personal: boolean;
}

export interface RequestValue {
  /** As it is written, such as `$r(host)`. */
  readonly source: string;
  /** Whether it can differ between requests for one URL. Reading it then marks the request as personal. */
  readonly personal: boolean;
  /** One character for each byte, as in a header. It is empty if the request has no such value. */
  read(request: RequestValues): string;
}

/** Why text that looks like a value is none. */
export interface Mistake {
  readonly message: string;
  readonly hint: string;
}

type Reader = RequestValue['read'];

const OF_THE_URL = new Map<string, Reader>([
  ['scheme', ({ ssl }) => (ssl ? 'https' : 'http')],
  ['host', ({ host }) => host],
  ['path', ({ rawPath }) => encodePath(rawPath).replace(/^\/+/, '/')],
  ['query', ({ query }) => query],
]);

const OF_THE_CLIENT = new Map<string, Reader>([
  ['address', ({ remoteAddress }) => remoteAddress],
  ['user', ({ credentials }) => Buffer.from(credentials?.user ?? '').toString('latin1')],
  ['id', ({ id }) => id],
]);

/** What a user's own page could learn anyway. Any other header may hold a secret of the visitor's, or of a proxy's. */
const OPEN_TO_USERS = /^(accept(-encoding|-language)?|host|origin|referer|user-agent)$/;

/** Reads text that starts with `$r(` or `$h(`. */
export function parseRequestValue(source: string, untrusted: boolean): RequestValue | Mistake {
  if (!source.endsWith(')')) return { message: 'it lacks its closing parenthesis', hint: `Write ${source}).` };
  const name = source.slice(3, -1);
  const ofTheUrl = source.startsWith('$r') && OF_THE_URL.get(name);
  if (ofTheUrl) return { source, personal: false, read: ofTheUrl };
  const reader = source.startsWith('$r') ? clientReader(name, untrusted) : headerReader(name, untrusted);
  if (typeof reader !== 'function') return reader;
  if (source.toLowerCase() === '$h(host)') return { source, personal: false, read: reader };
  return {
    source,
    personal: true,
    read(request) {
      request.personal = true;
      return reader(request);
    },
  };
}

function clientReader(name: string, untrusted: boolean): Reader | Mistake {
  if (untrusted && name === 'user') {
    return { message: "a user's file cannot read the visitor's login", hint: 'Remove it.' };
  }
  const names = [...OF_THE_URL.keys(), ...OF_THE_CLIENT.keys()];
  return OF_THE_CLIENT.get(name) ?? { message: 'a request has no such value', hint: suggest(name, names) };
}

function headerReader(written: string, untrusted: boolean): Reader | Mistake {
  const name = written.toLowerCase();
  if (!/^[\w.-]+$/.test(name) || /^(http_|user_agent$|x_forwarded_|x_real_ip$)/.test(name)) {
    return { message: 'that is not the name of a header', hint: 'Write it as it is sent, as in $h(User-Agent).' };
  }
  if (untrusted && !OPEN_TO_USERS.test(name)) {
    const hint = 'It can read Accept, Accept-Encoding, Accept-Language, Host, Origin, Referer and User-Agent.';
    return { message: "a user's file cannot read this header", hint };
  }
  return ({ headers }) => (Object.hasOwn(headers, name) ? [headers[name] ?? []].flat().join(', ') : '');
}
