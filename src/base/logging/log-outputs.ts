import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:fs';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConfigError, reasonOf } from '../diagnostics/problem.js';
import type { StagedChange } from '../system/staged-change.js';
import { openFile, openFolder } from '../system/trusted-path.js';
import { type Channel, createLogger, type LogSink, readableLines } from './logger.js';

/** Where the logs go: to syslog, else to files in a folder, else to standard output and error. */
interface LogTarget {
  readonly logDir?: string | undefined;
  readonly syslog?: string | undefined;
}

const CHANNELS: readonly Channel[] = ['access', 'warnings', 'errors'];
const MAX_WAITING_BYTES = 4 * 1024 * 1024;
const LOSS_REPORT_INTERVAL_MS = 60_000;
const FLUSH_MS = 2000;

/** The only writer of logs. An output that is full, slow or closed loses lines instead of blocking the server. */
export class LogOutputs {
  readonly #silent: boolean;
  #target: LogTarget = {};
  #streams = new Map<Channel, Writable>();
  #reopening: Promise<void> = Promise.resolve();
  #nextReopening: Promise<void> | undefined;
  #lossReportedAt = Number.NEGATIVE_INFINITY;

  /** `silent` keeps everything off standard output and error. */
  constructor(silent: boolean) {
    this.#silent = silent;
    for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  }

  /** Opens a target. Committing the change switches the logs to it. */
  async prepare(target: LogTarget): Promise<StagedChange> {
    const streams = new Map<Channel, Writable>();
    try {
      for (const channel of target.syslog || target.logDir ? CHANNELS : []) {
        streams.set(channel, (await this.#open(target, channel)).on('error', this.#reportLoss));
      }
    } catch (error) {
      for (const stream of streams.values()) stream.end();
      const what = target.syslog ? 'run "logger", which <syslog> needs' : `write logs in ${target.logDir}`;
      throw new ConfigError({ message: `cannot ${what}: ${reasonOf(error)}` });
    }
    return {
      commit: () => {
        for (const stream of this.#streams.values()) stream.end();
        this.#target = target;
        this.#streams = streams;
      },
      rollback() {
        for (const stream of streams.values()) stream.end();
      },
    };
  }

  /** Reopens the logs, as after rotation. Calls run one at a time, and queued calls are coalesced into one. */
  reopen(): Promise<void> {
    if (this.#nextReopening) return this.#nextReopening;
    this.#nextReopening = this.#reopening.then(async () => {
      this.#nextReopening = undefined;
      const target = this.#target;
      const change = await this.prepare(target);
      // A reload may have switched to another target meanwhile.
      if (this.#target === target) change.commit();
      else change.rollback();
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

  /** Flushes all outputs, waiting at most `FLUSH_MS`. */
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
    return openLogFile(join(logDir, `${channel}.log`), this.#reportLoss);
  }

  #send(stream: Writable, lines: string): void {
    if (stream.writableLength > MAX_WAITING_BYTES) this.#reportLoss(new Error('the output is not keeping up'));
    else if (stream.writable) stream.write(lines);
  }

  readonly #reportLoss = (error: unknown): void => {
    if (performance.now() - this.#lossReportedAt < LOSS_REPORT_INTERVAL_MS) return;
    this.#lossReportedAt = performance.now();
    createLogger(this.write, 'error').error(`log lines are being lost: ${reasonOf(error)}`);
  };
}

const LOG_FILE_FLAGS = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK;

/** Opens a log file. A failed write loses only its own lines, so logging resumes when the disk has room again. */
async function openLogFile(path: string, onError: (error: unknown) => void): Promise<Writable> {
  const handle = await openFile(path, LOG_FILE_FLAGS, 0o640);
  let endsMidLine = false;

  async function append(pieces: Buffer[]): Promise<void> {
    // After a partial write, start on a new line.
    const bytes = Buffer.concat(endsMidLine ? [Buffer.from('\n'), ...pieces] : pieces);
    let written = 0;
    while (written < bytes.length) {
      written += (await handle.write(bytes, written)).bytesWritten;
      endsMidLine = bytes[written - 1] !== 0x0a;
    }
  }

  return new Writable({
    writev(chunks, done) {
      append(chunks.map(({ chunk }) => chunk as Buffer))
        .catch(onError)
        .finally(done);
    },
    destroy(error, done) {
      handle.close().then(() => done(error), done);
    },
  });
}

const SEVERITIES: Readonly<Record<Channel, string>> = { access: 'info', warnings: 'warning', errors: 'err' };
/** Ocsigen's names that `logger` does not know. */
const FACILITIES: Readonly<Record<string, string>> = {
  kernel: 'kern',
  security: 'auth',
  console: 'daemon',
  ntp: 'daemon',
};

/** Node cannot write to the datagram socket of syslog, so lines go through the standard `logger` command. */
async function openSyslog(facility: string, channel: Channel): Promise<Writable> {
  const priority = `${FACILITIES[facility] ?? facility}.${SEVERITIES[channel]}`;
  // Without a size, util-linux's logger cuts lines at 1 KiB.
  const size = process.platform === 'linux' ? ['--size', '8192'] : [];
  // Its own process group keeps it from getting a Ctrl-C. It exits when its input is closed.
  const child = spawn('logger', ['-t', 'ozoned', '-p', priority, ...size], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  await once(child, 'spawn');
  child.unref();
  return child.stdin;
}
