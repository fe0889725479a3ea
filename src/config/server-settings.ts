/**
 * The settings of `<server>`. Each is declared here alone: its reader, its default, its member of `ServerSettings` and
 * its part of the schema follow from that, and `npm run generate` writes it into the manual and the man page.
 */
import { formatPosition, type Position } from '../base/diagnostics/position.js';
import { type AttributeSpecs, readAttributes } from '../base/elements/attributes.js';
import type { Element } from '../base/elements/element.js';
import type { AccessLogSettings } from '../base/logging/access-log.js';
import { addressMatcher } from '../base/patterns/addresses.js';
import { formatPort, type Port, parsePort } from '../base/ports/port.js';
import { ACCESS_LOG, readAccessLog } from './access-log.js';
import { decodeText } from './decode-text.js';
import { parseMimeTypes } from './mime-types.js';
import type { ConfigReader } from './reader.js';
import type { Declarations } from './schema/xsd.js';
import {
  CHARSET,
  flag,
  integer,
  limit,
  PATH,
  SECONDS,
  type Setting,
  SIZE,
  STRING,
  TIMEOUT,
  text,
  WAIT,
  WORKERS,
  word,
} from './setting.js';
import { readTls, SSL, type Tls } from './tls.js';

const SYSLOG_FACILITIES = [
  ...['auth', 'authpriv', 'cron', 'daemon', 'ftp', 'kern', 'kernel', 'lpr', 'mail', 'news', 'security', 'syslog'],
  ...['user', 'uucp', 'console', 'ntp', ...Array.from({ length: 8 }, (_, index) => `local${index}`)],
];

const PORT_ATTRIBUTES = {
  protocol: { type: ['HTTP', 'HTTPS'], default: 'HTTP', description: 'The protocol of this port.' },
  'proxy-protocol': {
    description: 'The addresses and CIDR blocks that may connect, each with a PROXY header. For a Unix socket, `unix`.',
  },
} as const satisfies AttributeSpecs;

const ports: Setting<Port[]> = {
  tags: ['port'],
  repeats: true,
  description:
    'Where to listen: `8080`, `*:8080`, `[::]:8080`, `127.0.0.1:8080`, `[::1]:8080` or `unix:PATH`. May be repeated. Default: 80, and 443 with `<ssl>`.',
  attributes: PORT_ATTRIBUTES,
  text: {
    name: 'port-or-address-and-port',
    patterns: [
      '(\\[[0-9A-Fa-f:.]+(%.+)?\\]:|[0-9]+(\\.[0-9]+){3}:|\\*:|localhost:)?' +
        '([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])',
      'unix:.+',
    ],
  },
  initial: () => [],
  read(element, reader, earlier) {
    if (!reader.checkLeaf(element, PORT_ATTRIBUTES)) return undefined;
    const { protocol, 'proxy-protocol': proxies } = readAttributes(element, PORT_ATTRIBUTES);
    const ssl = protocol === 'HTTPS';
    const address = parsePort(element.text);
    // The peers of a Unix socket have no address.
    const proxyPeers = proxies?.split(/[\s,]+/).filter((peer) => !(address.path && /^unix:?$/.test(peer)));
    // This throws if one of them is no address or block.
    if (proxyPeers) addressMatcher(proxyPeers);
    const port = { ...address, ssl, position: element.position, ...(proxyPeers && { proxyPeers }) };
    const taken = (port.number > 0 || port.path) && earlier.some((other) => formatPort(other) === formatPort(port));
    if (taken) throw new Error(`${element.text} is given twice`);
    return [...earlier, port];
  },
};

const tls: Setting<Tls | undefined> = {
  ...SSL,
  tags: ['ssl'],
  initial: () => undefined,
  read: (element, reader) => readTls(element, reader),
};

const mimeTypes: Setting<Map<string, string>> = {
  tags: ['mimefile'],
  description: 'A `mime.types` file that overrides the built-in types.',
  text: 'string',
  initial: () => new Map(),
  read: (element, reader) =>
    reader.hasText(element) ? parseMimeTypes(element.text, decodeText(reader.namedFile(element))) : undefined,
};

const maxRequestBodySize: Setting<number> = {
  ...text(SIZE, {
    default: '8MiB',
    description:
      'The largest request body, uploads included; a larger one gets 413. An empty one in `<server>` means no limit. A `<host>` or `<site>` may have its own.',
  }),
  read(element, reader) {
    if (!reader.checkLeaf(element, {})) return undefined;
    if (element.text === '') {
      const message = 'an empty <maxrequestbodysize> means no limit, as in Ocsigen';
      const hint = 'Write "infinity" to confirm that, or remove the tag for a limit of 8 MiB.';
      reader.warnings.push({ message, position: element.position, hint });
    }
    if (element.text === '0') {
      const hint = 'Write "infinity" for no limit, or "0B" to confirm this.';
      reader.warnings.push({ message: 'a limit of 0 refuses every body', position: element.position, hint });
    }
    return SIZE.parse(element.text || 'infinity');
  },
};

const accessLog: Setting<AccessLogSettings | undefined> = {
  ...ACCESS_LOG,
  initial: () => undefined,
  read: (element, reader) => readAccessLog(element, reader),
};

/** By their names in `ServerSettings`, in the manual's order. */
const SETTINGS = {
  ports,
  tls,
  charset: text(CHARSET, {
    default: 'utf-8',
    description:
      'The charset declared for text files. The default applies only to files that are valid UTF-8 and declare no other.',
  }),
  mimeTypes,
  dataDir: text(PATH, { description: "The folder for extensions' data, such as certificates and the session key." }),
  maxRequestBodySize,
  uploadDir: text(PATH, {
    description: 'The folder for files uploaded to extensions. Without it, an upload gets 403.',
  }),
  maxUploadFileSize: text(SIZE, { default: 'infinity', description: 'The largest uploaded file.' }),
  maxRetries: text(integer(), {
    default: '10',
    description: 'Internal redirects, as by `<rewrite>`, before a request gets 500.',
  }),
  useDefaultHostname: flag({ description: "Builds absolute URLs from the host's attributes, not the `Host` header." }),
  disablePartialRequests: flag({ description: 'Ignores `Range` headers.' }),
  debug: flag({ tags: ['debugmode'], description: "Shows extensions' exceptions and stack traces on error pages." }),
  logDir: text(PATH, { description: 'The folder for log files. Default: standard output and error.' }),
  syslog: text(word(SYSLOG_FACILITIES, 'syslog-facility'), { description: 'The syslog facility to log to.' }),
  accessLog,
  user: text(STRING, { description: 'The account that workers run as, when started as root. Default: unchanged.' }),
  group: text(STRING, { description: 'The group that workers run as, when started as root.' }),
  commandPipe: text(PATH, { description: 'A FIFO for commands to the running server.' }),
  workers: text(WORKERS, { default: '1', description: 'Worker processes: up to 256, or `auto` for one per core.' }),
  maxConnected: limit('Open connections, handshakes included, divided equally among the workers.'),
  maxConnectionsPerAddress: limit('Open connections to one worker from one IPv4 address or IPv6 /64.'),
  clientTimeout: text(TIMEOUT, {
    tags: ['timeout', 'clienttimeout'],
    default: '30',
    description:
      'Seconds that a client may take to send its headers, pause while reading, or fall behind 100 bytes a second while sending a body. 0 means no limit.',
  }),
  keepAliveTimeout: text(SECONDS, { default: '75', description: 'Seconds that an idle connection stays open.' }),
  serverTimeout: text(TIMEOUT, {
    default: '60',
    description:
      'Seconds that an upstream or FastCGI server may stay silent, even within a response. 0 means no limit.',
  }),
  shutdownTimeout: text(WAIT, {
    default: '10',
    description: 'Seconds that requests get to finish on shutdown, or `notimeout`.',
  }),
  drainTimeout: text(WAIT, {
    default: '3600',
    description: 'Seconds that old workers get to finish after a reload, or `notimeout`.',
  }),
};

const NO_EFFECT = { description: 'A setting of Ocsigen that is accepted and has no effect.' };
const FINDLIB_ATTRIBUTES = { path: { required: true, description: 'A folder of OCaml packages.' } };

/** Ocsigen's settings that are validated and then dropped, by their tags. */
export const IGNORED_SETTINGS: Readonly<Record<string, Setting<unknown>>> = {
  minthreads: text(integer(), NO_EFFECT),
  maxthreads: text(integer(), NO_EFFECT),
  maxdetachedcomputationsqueued: text(integer(), NO_EFFECT),
  netbuffersize: text(SIZE, NO_EFFECT),
  filebuffersize: text(SIZE, NO_EFFECT),
  respectpipeline: flag(NO_EFFECT),
  findlib: {
    ...text(STRING, NO_EFFECT),
    attributes: FINDLIB_ATTRIBUTES,
    read: (element, reader) => reader.checkLeaf(element, FINDLIB_ATTRIBUTES),
  },
};

/** Everything that `<server>` sets. Paths are absolute and times are in seconds. */
export type ServerSettings = { [Key in keyof typeof SETTINGS]: ReturnType<(typeof SETTINGS)[Key]['initial']> } & {
  /** Where each was set, for errors that show only when it is used. */
  places: Partial<Record<string, Position>>;
};

const DECLARED = Object.entries<Setting<unknown>>(SETTINGS);
const BY_TAG = new Map(
  DECLARED.flatMap(([key, setting]) => (setting.tags ?? [key.toLowerCase()]).map((tag) => [tag, { key, setting }])),
);

/** Every setting by its tag. Aliases share one declaration. */
export const SETTING_ELEMENTS: Declarations = {
  ...Object.fromEntries(Array.from(BY_TAG, ([tag, { setting }]) => [tag, setting])),
  ...IGNORED_SETTINGS,
};

export const SETTING_NAMES = Object.keys(SETTING_ELEMENTS);

export const parseWait = WAIT.parse;

export function readServerSettings(elements: readonly Element[], reader: ConfigReader): ServerSettings {
  const values = Object.fromEntries(DECLARED.map(([key, setting]) => [key, setting.initial()]));
  const places: ServerSettings['places'] = {};
  for (const element of elements) {
    const declared = BY_TAG.get(element.name);
    if (!declared) {
      reader.attempt(element, () => IGNORED_SETTINGS[element.name]?.read(element, reader, undefined));
      continue;
    }
    const { key, setting } = declared;
    const value = reader.attempt(element, () => setting.read(element, reader, values[key]));
    if (value === undefined) continue;
    values[key] = value;
    if (setting.repeats) continue;
    const earlier = places[key];
    if (earlier) {
      const message = `this <${element.name}> overrides the setting at ${formatPosition(earlier)}`;
      reader.warnings.push({ message, position: element.position });
    }
    places[key] = element.position;
  }
  const settings = { ...values, places } as ServerSettings;
  if (settings.ports.length === 0) {
    settings.ports = [{ number: 80, ssl: false }, ...(settings.tls ? [{ number: 443, ssl: true }] : [])];
  }
  return settings;
}
