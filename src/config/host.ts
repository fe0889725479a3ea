import { hostname } from 'node:os';
import type { HostInfo } from '../api/context.js';
import type { Settings } from '../api/settings.js';
import type { Position } from '../base/diagnostics/position.js';
import { messageOf } from '../base/diagnostics/problem.js';
import { readAttributes } from '../base/elements/attributes.js';
import { attributePosition, type Element } from '../base/elements/element.js';
import { refuseText } from '../base/elements/unread.js';
import type { AccessLogSettings } from '../base/logging/access-log.js';
import { formatOrigin, parseAuthority } from '../base/paths/target.js';
import { type HostPattern, parseHostFilter } from '../base/patterns/host-filter.js';
import { readAccessLog } from './access-log.js';
import type { ConfigReader } from './reader.js';
import type { Declaration } from './schema/xsd.js';
import type { ServerSettings } from './server-settings.js';
import { readTls, type Tls } from './tls.js';

/** A `<host>` whose own attributes are read and whose body is not yet compiled. */
export interface HostDeclaration {
  readonly position: Position;
  readonly label: string;
  readonly filter: readonly HostPattern[];
  readonly info: HostInfo;
  readonly charset: string | undefined;
  readonly origins: Settings['origins'];
  readonly tls: Tls | undefined;
  /** Whether its own `<ssl>` has `<strictsni/>`. */
  readonly strictSni: boolean;
  readonly accessLog: AccessLogSettings | undefined;
  readonly clientCa: string | undefined;
  readonly body: readonly Element[];
}

/** The children of a `<host>` that are not steps. */
const SETTINGS = ['ssl', 'accesslog'];
const PORT = { type: 'integer', min: 1, max: 65535 } as const;

export const HOST = {
  description: 'A virtual host. A request meets the steps of each matching host in order, until one responds.',
  attributes: {
    hostfilter: {
      default: '*',
      description:
        'Case-insensitive names, separated by spaces. `*` matches any text; `NAME:PORT` matches on one listening port.',
    },
    charset: { type: 'charset', description: "The charset declared for text files. Default: the server's." },
    defaulthostname: {
      description:
        "The name in absolute URLs, with `<usedefaulthostname/>`. Default: the first name without `*` in `hostfilter`, or the machine's.",
    },
    defaulthttpport: { ...PORT, description: 'The HTTP port in those URLs. Default: the first such `<port>`, or 80.' },
    defaulthttpsport: {
      ...PORT,
      description:
        'The HTTPS port in those URLs, and always in the redirects of `<acme>`. Default: the first such `<port>`, or 443.',
    },
    defaultprotocol: {
      type: ['http', 'https'],
      description: 'With `https`, those URLs always use HTTPS. Default: `http`.',
    },
  },
} as const satisfies Declaration;

export function readHost(element: Element, server: ServerSettings, reader: ConfigReader): HostDeclaration {
  const attributes = reader.attempt(element, () => readAttributes(element, HOST.attributes));
  reader.attempt(element, () => refuseText(element));
  const reportAttribute = (attribute: string, message: string): void => {
    const position = attributePosition(element, attribute);
    reader.problems.push({ message: `bad "${attribute}" on <host>: ${message}`, position });
  };

  const written = attributes?.hostfilter || '*';
  let filter: HostPattern[] = [];
  try {
    filter = parseHostFilter(written);
  } catch (error) {
    reportAttribute('hostfilter', messageOf(error));
  }
  const given = attributes?.defaulthostname;
  if (given && !parseAuthority(given)) reportAttribute('defaulthostname', `"${given}" is not a host name`);

  const [ssl, log] = SETTINGS.map((tag) => {
    const [first, second] = element.children.filter(({ name }) => name === tag);
    if (second) reader.problems.push({ message: `a <host> has one <${tag}> at most`, position: second.position });
    return first;
  });
  const tls = ssl && reader.attempt(ssl, () => readTls(ssl, reader, server.tls));
  const listening = (secure: boolean): number | undefined =>
    server.ports.find((p) => p.ssl === secure && p.number)?.number;
  const info = {
    name: given || (filter.find(({ parts }) => parts.length === 1)?.parts[0] ?? hostname()),
    filter: written,
    verifiesClients: (tls ?? server.tls)?.clientCa !== undefined,
    httpPort: attributes?.defaulthttpport ?? listening(false) ?? 80,
    httpsPort: attributes?.defaulthttpsport ?? listening(true) ?? 443,
  };
  const origin = (ssl: boolean, port: number): string =>
    formatOrigin(ssl, /:\d+$/.test(info.name) ? info.name : `${info.name}:${port}`);
  const https = origin(true, info.httpsPort);
  const http = attributes?.defaultprotocol === 'https' ? https : origin(false, info.httpPort);

  return {
    position: element.position,
    label: `host ${written}`,
    filter,
    info,
    charset: attributes?.charset,
    origins: server.useDefaultHostname ? { http, https } : undefined,
    // An `<ssl>` with nothing else must not hide the certificates of later hosts.
    tls: ssl?.children.some(({ name }) => name !== 'strictsni') ? tls : undefined,
    strictSni: tls?.strictSni ?? false,
    accessLog: log && reader.attempt(log, () => readAccessLog(log, reader, server)),
    clientCa: (tls ?? server.tls)?.clientCa,
    body: element.children.filter(({ name }) => !SETTINGS.includes(name)),
  };
}
