import type { LogFile } from './log-file.js';
import type { LogRouter } from './logger.js';
import { maskAddress, parameterRemover } from './redact.js';

/** One finished request. */
interface AccessRecord {
  readonly remoteAddress: string;
  readonly user: string | undefined;
  readonly host: string;
  readonly method: string;
  readonly target: string;
  readonly protocol: string;
  /** 499 if the client left before a response began. */
  readonly status: number;
  /** The size of the response body. */
  readonly bytes: number;
  readonly ms: number;
  readonly referer: string | undefined;
  readonly userAgent: string | undefined;
}

/** A request's id is made when it is first read, so only a format that shows it reads it. */
type Identified = { readonly id: string };

export type AccessLog = (record: AccessRecord, request?: Identified) => void;

export type AccessLogFormat = 'json' | 'combined' | 'readable' | 'off';

/** What an `<accesslog>` says. */
export interface AccessLogSettings {
  readonly format?: AccessLogFormat | undefined;
  readonly file?: LogFile | undefined;
  readonly omit?: readonly string[];
  readonly mask?: boolean;
}

const FORMATS = { json, combined, readable };

/** `usualFormat` applies if the settings give neither a format nor a file. */
export function createAccessLog(
  usualFormat: AccessLogFormat,
  sink: LogRouter,
  { file, format = file ? 'json' : usualFormat, omit = [], mask = false }: AccessLogSettings = {},
): AccessLog | undefined {
  if (format === 'off') return undefined;
  const lineOf = FORMATS[format];
  const log: AccessLog = (record, request) => sink('access', lineOf(record, request), file?.path);
  if (omit.length === 0 && !mask) return log;
  const clean = omit.length > 0 ? parameterRemover(omit) : (url: string) => url;
  return (record, request) => {
    const remoteAddress = mask ? maskAddress(record.remoteAddress) : record.remoteAddress;
    const referer = record.referer && clean(record.referer);
    log({ ...record, remoteAddress, target: clean(record.target), referer }, request);
  };
}

function readable({ method, target, status, bytes, ms }: AccessRecord): string {
  const time = new Date().toTimeString().slice(0, 8);
  return `${time} ${status} ${method} ${quote(target)}  ${bytes} B, ${ms} ms\n`;
}

let clock = { at: 0, text: '' };

/** The line that pino would write, made more cheaply because its fields are known. */
function json(record: AccessRecord, request?: Identified): string {
  const at = Date.now();
  if (at !== clock.at) clock = { at, text: new Date(at).toISOString() };
  const id = request ? `"id":"${request.id}",` : '';
  return `{"level":"info","time":"${clock.text}",${id}${JSON.stringify(record).slice(1)}\n`;
}

/** Apache's format, whose time is that of the request's arrival. Log analysers refuse a line without an address. */
function combined(record: AccessRecord): string {
  const [, day, month, year, time] = new Date(Date.now() - record.ms).toUTCString().split(' ');
  const who = `${quote(record.remoteAddress || '0.0.0.0')} - ${quote(record.user).replaceAll(' ', '\\x20')}`;
  const line = record.method === '-' ? '-' : `${record.method} ${quote(record.target)} ${record.protocol}`;
  const what = `"${line}" ${record.status} ${record.bytes}`;
  return `${who} [${day}/${month}/${year}:${time} +0000] ${what} "${quote(record.referer)}" "${quote(record.userAgent)}"\n`;
}

/** Escapes a client's text, so that it cannot end its field or line (log injection) or send terminal escapes. */
function quote(text: string | undefined): string {
  if (!text) return '-';
  return text.replace(/[^ -~]|["\\]/gu, (character) =>
    Buffer.from(character, character > '\xff' ? 'utf8' : 'latin1')
      .toString('hex')
      .replace(/../g, '\\x$&'),
  );
}
