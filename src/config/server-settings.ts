import { availableParallelism } from 'node:os';
import { resolve } from 'node:path';
import { formatPosition, type Position } from '../base/diagnostics/position.js';
import { type AttributeSpecs, oneOf, readAttributes } from '../base/elements/attributes.js';
import type { Element } from '../base/elements/element.js';
import { parseBoolean, parseCharset, parseInteger, parseNumber, parseSize } from '../base/elements/values.js';
import { addressMatcher } from '../base/patterns/addresses.js';
import { formatPort, type Port, parsePort } from '../base/ports/port.js';
import { decodeText } from './decode-text.js';
import type { ConfigReader } from './reader.js';
import { readTls, type Tls } from './tls.js';

export const ACCESS_LOG_FORMATS = ['json', 'combined', 'off'] as const;

/** Everything that `<server>` sets. Paths are absolute and times are in seconds. */
export interface ServerSettings {
  ports: Port[];
  tls?: Tls | undefined;
  logDir?: string;
  syslog?: string;
  accessLog?: (typeof ACCESS_LOG_FORMATS)[number];
  dataDir?: string;
  commandPipe?: string;
  user?: string;
  group?: string;
  charset: string;
  mimeTypes: Map<string, string>;
  uploadDir?: string;
  maxUploadFileSize: number;
  maxRequestBodySize: number;
  clientTimeout: number;
  keepAliveTimeout: number;
  serverTimeout: number;
  shutdownTimeout: number;
  drainTimeout: number;
  maxConnected: number;
  maxConnectionsPerAddress: number;
  maxRetries: number;
  workers: number;
  debug: boolean;
  useDefaultHostname: boolean;
  disablePartialRequests: boolean;
  /** Where each of the above was set, for errors that show only when it is used. */
  places: Partial<Record<string, Position>>;
}

/** Timers cannot wait longer. */
export const MAX_SECONDS = 2_000_000;

export const SYSLOG_FACILITIES = [
  ...['auth', 'authpriv', 'cron', 'daemon', 'ftp', 'kern', 'kernel', 'lpr', 'mail', 'news', 'security', 'syslog'],
  ...['user', 'uucp', 'console', 'ntp', ...Array.from({ length: 8 }, (_, index) => `local${index}`)],
];

type SettingsPatch = Partial<ServerSettings>;

/**
 * A timeout, where 0 or `notimeout` means none. That is kept as the longest wait, 23 days, and not as `Infinity`: a timer
 * given that fires at once, and extensions make timers from `<servertimeout>`.
 */
const parseTimeout = (text: string): number =>
  text === 'notimeout' || parseNumber(text) === 0 ? MAX_SECONDS : parseNumber(text, { min: 0.001, max: MAX_SECONDS });

/** A number of seconds, or `notimeout`. */
export const parseWait = (text: string): number =>
  text === 'notimeout' ? Number.POSITIVE_INFINITY : parseNumber(text, { max: MAX_SECONDS });

/** For Ocsigen's tuning settings, which are validated but have no effect. */
const ignored =
  (parse: (text: string) => unknown) =>
  (text: string): SettingsPatch => {
    parse(text);
    return {};
  };

/** Settings written `<name>text</name>`. An empty one is ignored. */
const TEXT_SETTINGS: Readonly<Record<string, (text: string) => SettingsPatch>> = {
  logdir: (text) => ({ logDir: resolve(text) }),
  syslog: (text) => ({ syslog: oneOf(text, SYSLOG_FACILITIES) }),
  datadir: (text) => ({ dataDir: resolve(text) }),
  commandpipe: (text) => ({ commandPipe: resolve(text) }),
  user: (user) => ({ user }),
  group: (group) => ({ group }),
  charset: (text) => ({ charset: parseCharset(text) }),
  uploaddir: (text) => ({ uploadDir: resolve(text) }),
  maxuploadfilesize: (text) => ({ maxUploadFileSize: parseSize(text) }),
  timeout: (text) => ({ clientTimeout: parseTimeout(text) }),
  clienttimeout: (text) => ({ clientTimeout: parseTimeout(text) }),
  keepalivetimeout: (text) => ({ keepAliveTimeout: parseNumber(text, { max: MAX_SECONDS }) }),
  servertimeout: (text) => ({ serverTimeout: parseTimeout(text) }),
  shutdowntimeout: (text) => ({ shutdownTimeout: parseWait(text) }),
  draintimeout: (text) => ({ drainTimeout: parseWait(text) }),
  maxconnected: (text) => ({ maxConnected: parseInteger(text, { min: 1 }) }),
  maxconnectionsperaddress: (text) => ({ maxConnectionsPerAddress: parseInteger(text, { min: 1 }) }),
  maxretries: (text) => ({ maxRetries: parseInteger(text) }),
  workers: (text) => ({ workers: text === 'auto' ? availableParallelism() : parseInteger(text, { min: 1, max: 256 }) }),
  minthreads: ignored(parseInteger),
  maxthreads: ignored(parseInteger),
  maxdetachedcomputationsqueued: ignored(parseInteger),
  netbuffersize: ignored(parseSize),
  filebuffersize: ignored(parseSize),
};

/** Settings written `<name/>`. */
const FLAGS: Readonly<Record<string, (on: boolean) => SettingsPatch>> = {
  debugmode: (debug) => ({ debug }),
  usedefaulthostname: (useDefaultHostname) => ({ useDefaultHostname }),
  disablepartialrequests: (disablePartialRequests) => ({ disablePartialRequests }),
  respectpipeline: () => ({}),
};

const PORT_ATTRIBUTES = {
  protocol: { type: ['HTTP', 'HTTPS'], default: 'HTTP' },
  'proxy-protocol': {},
} as const satisfies AttributeSpecs;
const LOG_ATTRIBUTES = { format: { type: ACCESS_LOG_FORMATS, required: true } } as const satisfies AttributeSpecs;

const OTHER_SETTINGS: Readonly<
  Record<string, (element: Element, reader: ConfigReader, old: ServerSettings) => SettingsPatch>
> = {
  port(element, reader, { ports }) {
    if (!reader.checkLeaf(element, PORT_ATTRIBUTES)) return {};
    const { protocol, 'proxy-protocol': proxies } = readAttributes(element, PORT_ATTRIBUTES);
    const ssl = protocol === 'HTTPS';
    const proxyPeers = proxies?.split(/[\s,]+/);
    // This throws if one of them is no address or block.
    if (proxyPeers) addressMatcher(proxyPeers);
    const port = { ...parsePort(element.text), ssl, position: element.position, ...(proxyPeers && { proxyPeers }) };
    const taken = (port.number > 0 || port.path) && ports.some((other) => formatPort(other) === formatPort(port));
    if (taken) throw new Error(`${element.text} is given twice`);
    return { ports: [...ports, port] };
  },
  ssl(element, reader) {
    const tls = readTls(element, reader);
    return tls ? { tls } : {};
  },
  accesslog: (element, reader) =>
    reader.checkLeaf(element, LOG_ATTRIBUTES) ? { accessLog: readAttributes(element, LOG_ATTRIBUTES).format } : {},
  maxrequestbodysize(element, reader) {
    if (!reader.checkLeaf(element, {})) return {};
    if (element.text === '') {
      const message = 'an empty <maxrequestbodysize> means no limit, as in Ocsigen';
      const hint = 'Write "infinity" to confirm that, or remove the tag for a limit of 8 MiB.';
      reader.warnings.push({ message, position: element.position, hint });
    }
    return { maxRequestBodySize: parseSize(element.text || 'infinity') };
  },
  mimefile: (element, reader) =>
    reader.hasText(element) ? { mimeTypes: parseMimeTypes(element.text, decodeText(reader.namedFile(element))) } : {},
  findlib(element, reader) {
    reader.checkLeaf(element, { path: { required: true } });
    return {};
  },
};

export const SETTING_NAMES = [TEXT_SETTINGS, FLAGS, OTHER_SETTINGS].flatMap((table) => Object.keys(table));

export function readServerSettings(elements: readonly Element[], reader: ConfigReader): ServerSettings {
  const settings: ServerSettings = {
    ports: [],
    charset: 'utf-8',
    mimeTypes: new Map(),
    maxUploadFileSize: Number.POSITIVE_INFINITY,
    maxRequestBodySize: 8 * 1024 * 1024,
    clientTimeout: 30,
    keepAliveTimeout: 75,
    serverTimeout: 60,
    shutdownTimeout: 10,
    drainTimeout: 3600,
    maxConnected: Number.POSITIVE_INFINITY,
    maxConnectionsPerAddress: Number.POSITIVE_INFINITY,
    maxRetries: 10,
    workers: 1,
    debug: false,
    useDefaultHostname: false,
    disablePartialRequests: false,
    places: {},
  };
  for (const element of elements) {
    const change = reader.attempt(element, () => readSetting(element, reader, settings)) ?? {};
    Object.assign(settings, change);
    for (const key of Object.keys(change).filter((key) => key !== 'ports')) {
      const earlier = settings.places[key];
      if (earlier) {
        const message = `this <${element.name}> overrides the setting at ${formatPosition(earlier)}`;
        reader.warnings.push({ message, position: element.position });
      }
      settings.places[key] = element.position;
    }
  }
  if (settings.ports.length === 0) {
    settings.ports = [{ number: 80, ssl: false }, ...(settings.tls ? [{ number: 443, ssl: true }] : [])];
  }
  return settings;
}

function readSetting(element: Element, reader: ConfigReader, old: ServerSettings): SettingsPatch | undefined {
  const { name, text } = element;
  const other = OTHER_SETTINGS[name];
  if (other) return other(element, reader, old);
  const hasText = reader.hasText(element);
  const flag = FLAGS[name];
  if (flag) return flag(hasText ? parseBoolean(text) : true);
  return hasText ? TEXT_SETTINGS[name]?.(text) : {};
}

/** The format of `mime.types`: a type, then its extensions. */
function parseMimeTypes(file: string, text: string): Map<string, string> {
  const types = new Map<string, string>();
  for (const [index, line] of text.split('\n').entries()) {
    const [type = '', ...extensions] = line.replace(/#.*/, '').trim().split(/\s+/);
    const place = `in ${file}, line ${index + 1}`;
    if (line.includes('\0')) throw new Error(`${place} holds a NUL, as if in UTF-16; save the whole file as UTF-8`);
    if (extensions.length > 0 && !/^[!-~]+\/[!-~]+$/.test(type)) {
      throw new Error(`${place} starts with no type; expected a line such as "text/html html htm"`);
    }
    for (const extension of extensions) types.set(extension.toLowerCase(), type);
  }
  return types;
}
