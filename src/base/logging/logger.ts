import { requirePackage } from '../require.js';

const { pino } = requirePackage<typeof import('pino')>('pino');

/** The three logs. */
export type Channel = 'access' | 'warnings' | 'errors';

/** Takes whole lines, each with its line end. */
export type LogSink = (channel: Channel, lines: string) => void;

/** A sink whose lines may have a `destination` in place of the channel's log: a key of `logFiles`, or a site's log. */
export type LogRouter = (channel: Channel, lines: string, destination?: string) => void;

export type LogLevel = 'silent' | 'error' | 'warn' | 'info' | 'debug' | 'trace';

/** Writes one line: a message, after an optional object of details. An error goes in the details as `err`. */
interface LogMethod {
  (message: string): void;
  (details: object, message: string): void;
}

/** `error` goes to the error log; the rest go to the warning log, as far as the verbosity lets them. */
export interface Logger {
  readonly error: LogMethod;
  readonly warn: LogMethod;
  readonly info: LogMethod;
  readonly debug: LogMethod;
  readonly trace: LogMethod;
}

const PINO_OPTIONS = {
  base: null,
  timestamp: pino.stdTimeFunctions.isoTime,
  formatters: { level: (level: string) => ({ level }) },
};

export function createLogger(sink: LogSink, level: LogLevel): Logger {
  const write = (line: string): void => sink(line.startsWith('{"level":"error"') ? 'errors' : 'warnings', line);
  return pino({ ...PINO_OPTIONS, level }, { write });
}

/** Changes the level of a logger that `createLogger` made. */
export function setLogLevel(logger: Logger, level: LogLevel): void {
  (logger as Logger & { level: LogLevel }).level = level;
}

interface LogLine {
  level: string;
  msg?: string;
  err?: { stack?: string };
  login?: unknown;
  remoteAddress?: string;
}

/** Turns the logger's JSON lines into text for a person at a terminal. */
export function readableLines(lines: string): string {
  return lines.replace(/^\{.*\}$/gm, (line) => {
    try {
      const { level, msg, err, login, remoteAddress } = JSON.parse(line) as LogLine;
      const who = login === undefined ? '' : ` (${JSON.stringify(login)} from ${remoteAddress})`;
      const text = `${level === 'warn' ? 'warning' : level}: ${msg ?? ''}${who}${err?.stack ? `\n${err.stack}` : ''}`;
      return text.replace(/[^\P{Cc}\n]/gu, ' ').replaceAll('\n', '\n  ');
    } catch {
      return line;
    }
  });
}
