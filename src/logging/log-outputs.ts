import { join } from 'node:path';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConfigError, reasonOf } from '../diagnostics/problem.js';
import { openFolder } from '../system/trusted-path.js';
import { openLogFile } from './log-file.js';
import { type Channel, createLogger, type LogSink } from './logger.js';
import { readableLines } from './readable.js';
import { openSyslog } from './syslog.js';

/** Where the logs go: to syslog, else to files in a folder, else to standard output and error. */
interface LogTarget {
  readonly logDir?: string | undefined;
  readonly syslog?: string | undefined;
}

const CHANNELS: readonly Channel[] = ['access', 'warnings', 'errors'];
const MAX_WAITING_BYTES = 4 * 1024 * 1024;
const COMPLAINT_INTERVAL_MS = 60_000;
const FLUSH_MS = 2000;

/** The one writer of all logs. An output that is full, slow or closed loses lines; it never holds the server up. */
export class LogOutputs {
  readonly #silent: boolean;
  #target: LogTarget = {};
  #streams = new Map<Channel, Writable>();
  #reopening: Promise<void> = Promise.resolve();
  #nextReopening: Promise<void> | undefined;
  #complainedAt = Number.NEGATIVE_INFINITY;

  /** `silent` keeps everything off standard output and error. */
  constructor(silent: boolean) {
    this.#silent = silent;
    for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  }

  /** Opens a target, and returns the function that switches to it, or with `false` closes it again. */
  async prepare(target: LogTarget): Promise<(use: boolean) => void> {
    const streams = new Map<Channel, Writable>();
    try {
      for (const channel of target.syslog || target.logDir ? CHANNELS : []) {
        streams.set(channel, (await this.#open(target, channel)).on('error', this.#complain));
      }
    } catch (error) {
      for (const stream of streams.values()) stream.end();
      const what = target.syslog ? 'run "logger", which <syslog> needs' : `write logs in ${target.logDir}`;
      throw new ConfigError({ message: `cannot ${what}: ${reasonOf(error)}` });
    }
    return (use) => {
      for (const stream of (use ? this.#streams : streams).values()) stream.end();
      if (use) [this.#target, this.#streams] = [target, streams];
    };
  }

  /** Reopenings run one at a time, and those that wait together are one. */
  reopen(): Promise<void> {
    if (this.#nextReopening) return this.#nextReopening;
    this.#nextReopening = this.#reopening.then(async () => {
      this.#nextReopening = undefined;
      const target = this.#target;
      const change = await this.prepare(target);
      // A reload may have switched to another target meanwhile.
      change(this.#target === target);
    });
    this.#reopening = this.#nextReopening.catch(() => {});
    return this.#nextReopening;
  }

  readonly write: LogSink = (channel, lines) => {
    const stream = this.#streams.get(channel);
    if (stream) this.#send(stream, lines);
    if (channel !== 'access') this.print('stderr', process.stderr.isTTY ? readableLines(lines) : lines);
    else if (!stream) this.print('stdout', lines);
  };

  print(name: 'stdout' | 'stderr', text: string): void {
    if (!this.#silent) this.#send(process[name], text);
  }

  /** Waits, but not for ever, until all is written. */
  async close(): Promise<void> {
    const flushed = [
      ...[...this.#streams.values()].map((stream) => new Promise((done) => stream.end(done))),
      ...[process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write('', done))),
    ];
    this.#streams = new Map();
    await Promise.race([Promise.all(flushed), sleep(FLUSH_MS, undefined, { ref: false })]);
  }

  async #open({ syslog, logDir = '' }: LogTarget, channel: Channel): Promise<Writable> {
    if (syslog) return openSyslog(syslog, channel);
    (await openFolder(logDir, {})).close();
    return openLogFile(join(logDir, `${channel}.log`), this.#complain);
  }

  #send(stream: Writable, lines: string): void {
    if (stream.writableLength > MAX_WAITING_BYTES) this.#complain(new Error('the output is not keeping up'));
    else if (stream.writable) stream.write(lines);
  }

  readonly #complain = (error: unknown): void => {
    if (performance.now() - this.#complainedAt < COMPLAINT_INTERVAL_MS) return;
    this.#complainedAt = performance.now();
    createLogger(this.write, 'error').error(`log lines are being lost: ${reasonOf(error)}`);
  };
}
