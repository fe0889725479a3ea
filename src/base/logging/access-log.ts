import type { LogSink } from './logger.js';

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

export type AccessLog = (record: AccessRecord) => void;

export type AccessLogFormat = 'json' | 'combined' | 'readable' | 'off';

export function createAccessLog(format: AccessLogFormat, sink: LogSink): AccessLog | undefined {
  switch (format) {
    case 'off':
      return undefined;
    case 'json':
      return (record) => sink('access', json(record));
    case 'combined':
      return (record) => sink('access', combined(record));
    case 'readable':
      return ({ method, target, status, bytes, ms }) => {
        const time = new Date().toTimeString().slice(0, 8);
        sink('access', `${time} ${status} ${method} ${quote(target)}  ${bytes} B, ${ms} ms\n`);
      };
  }
}

let clock = { at: 0, text: '' };

/** The line that pino would write, made more cheaply because its fields are known. */
function json(record: AccessRecord): string {
  const at = Date.now();
  if (at !== clock.at) clock = { at, text: new Date(at).toISOString() };
  return `{"level":"info","time":"${clock.text}",${JSON.stringify(record).slice(1)}\n`;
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
