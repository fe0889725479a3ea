/** The settings of `<server>`, as `config/server-settings.ts` and `config/tls.ts` read them. */
import { ACCESS_LOG_FORMATS, MAX_SECONDS, SYSLOG_FACILITIES } from '../server-settings.js';
import { BOOLEAN, CHARSET, numeric, oneOf, SIZE, type ValueType } from './values.js';
import type { Declaration, Declarations } from './xsd.js';

const SECONDS = numeric('number', { max: MAX_SECONDS });
const WAIT: ValueType = { ...SECONDS, name: 'seconds-or-notimeout', words: ['notimeout'] };
const TIMEOUT: ValueType = {
  ...WAIT,
  number: { ...SECONDS.number, whole: false, min: 0.001 },
  patterns: ['-?0+(\\.0+)?'],
};
const WORKERS: ValueType = { ...numeric('integer', { min: 1, max: 256 }), name: 'auto-or-1-to-256', words: ['auto'] };
const COUNT = numeric('integer');
const POSITIVE_COUNT = numeric('integer', { min: 1 });
const PORT: ValueType = {
  name: 'port-or-address-and-port',
  patterns: [
    '(\\[[0-9A-Fa-f:.]+(%.+)?\\]:|[0-9]+(\\.[0-9]+){3}:|\\*:|localhost:)?' +
      '([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])',
    'unix:.+',
  ],
};
const FACILITY = oneOf(SYSLOG_FACILITIES, 'syslog-facility');

const NO_EFFECT = 'A setting of Ocsigen that is accepted and has no effect.';

/** A setting that is written as text, which may also be empty. */
function setting(description: string, value?: ValueType): Declaration {
  if (!value) return { description, text: 'string' };
  return { description, text: { ...value, name: `${value.name}-or-empty`, patterns: [...(value.patterns ?? []), ''] } };
}

export const SSL: Declaration = {
  description: 'The certificate and the settings for HTTPS.',
  children: {
    certificate: setting('A PEM file with the certificate and its chain.'),
    privatekey: setting("A PEM file with the certificate's private key."),
    passphrasefile: setting('A file with the passphrase of an encrypted private key.'),
    ciphers: setting("The cipher suites to allow, in OpenSSL's syntax."),
    dhfile: setting('A PEM file with Diffie-Hellman parameters.'),
    curve: setting('The elliptic curves for key exchange, separated by colons.'),
    clientca: setting('A PEM file with the authorities whose client certificates count.'),
  },
};

export const BODY_LIMIT = setting('The longest request body in this host or site; a longer one gets 413.', SIZE);

export const SETTINGS: Declarations = {
  port: {
    description: 'Where to listen, such as 8080, 127.0.0.1:8080, [::1]:8080 or unix:PATH. May be repeated.',
    text: PORT,
    attributes: {
      protocol: { type: ['HTTP', 'HTTPS'], default: 'HTTP', description: 'The protocol of this port.' },
      'proxy-protocol': { description: 'The addresses and CIDR blocks that may connect, each with a PROXY header.' },
    },
  },
  ssl: SSL,
  charset: setting('The charset to announce for text files.', CHARSET),
  mimefile: setting('A mime.types file, consulted before the built-in table.'),
  datadir: setting("The folder for extensions' data, such as certificates and the key of sessions."),
  maxrequestbodysize: setting('The longest request body; a longer one gets 413. Default: 8MiB', SIZE),
  uploaddir: setting('The folder for the uploaded files of forms that extensions read.'),
  maxuploadfilesize: setting('The largest uploaded file. Default: infinity', SIZE),
  maxretries: setting('How often steps may start a request again. Default: 10', COUNT),
  usedefaulthostname: setting("Builds absolute URLs from the host's attributes, not from the Host header.", BOOLEAN),
  disablepartialrequests: setting('Ignores Range headers.', BOOLEAN),
  debugmode: setting("Shows extensions' exceptions on error pages.", BOOLEAN),
  logdir: setting('The folder for log files. Without it, logs go to standard output and error.'),
  syslog: setting('The syslog facility to log to.', FACILITY),
  accesslog: {
    description: 'Chooses the format of the access log.',
    text: 'string',
    attributes: {
      format: { type: ACCESS_LOG_FORMATS, required: true, description: 'The format, or off for no log.' },
    },
  },
  user: setting('The account to serve as, when started as root.'),
  group: setting('The group to serve as, when started as root.'),
  commandpipe: setting('The FIFO that takes commands for the running server.'),
  workers: setting('The number of serving processes, or auto for one on each core. Default: 1', WORKERS),
  maxconnected: setting('The most connections at once.', POSITIVE_COUNT),
  maxconnectionsperaddress: setting('The most connections to one worker from one address.', POSITIVE_COUNT),
  timeout: setting('Seconds to wait for a client, or 0 for no limit. Default: 30', TIMEOUT),
  clienttimeout: setting('Another name for timeout.', TIMEOUT),
  keepalivetimeout: setting('Seconds that an idle connection stays open. Default: 75', SECONDS),
  servertimeout: setting(
    'Seconds that an upstream or FastCGI server may stay silent, or 0 for no limit. Default: 60',
    TIMEOUT,
  ),
  shutdowntimeout: setting('Seconds that running requests get when the server stops. Default: 10', WAIT),
  draintimeout: setting('Seconds that a replaced worker gets to finish its streams. Default: 3600', WAIT),
  minthreads: setting(NO_EFFECT, COUNT),
  maxthreads: setting(NO_EFFECT, COUNT),
  maxdetachedcomputationsqueued: setting(NO_EFFECT, COUNT),
  netbuffersize: setting(NO_EFFECT, SIZE),
  filebuffersize: setting(NO_EFFECT, SIZE),
  respectpipeline: setting(NO_EFFECT, BOOLEAN),
  findlib: {
    description: NO_EFFECT,
    text: 'string',
    attributes: { path: { required: true, description: 'A folder of OCaml packages.' } },
  },
};
