import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConfigError, reasonOf } from '../diagnostics/problem.js';
import type { StagedChange } from '../system/staged-change.js';
import { stderrIsJournal, withPriorities } from './journal.js';
import { type LogFile, OpenLogFile } from './log-file.js';
import { LogFilePool } from './log-file-pool.js';
import { LogFolders } from './log-folders.js';
import { type Channel, createLogger, type LogSink, readableLines } from './logger.js';
import { lossReporter } from './loss-reporter.js';

/** Where the logs go: to syslog, else to files in a folder, else to standard output and error. */
interface LogTarget {
  readonly logDir?: string | undefined;
  readonly syslog?: string | undefined;
}

const CHANNELS: readonly Channel[] = ['access', 'warnings', 'errors'];
const MAX_WAITING_BYTES = 4 * 1024 * 1024;
const FLUSH_MS = 2000;

/** The only writer of logs. An output that is full, slow or closed loses lines instead of blocking the server. */
export class LogOutputs {
  /** The files that `<accesslog>` names. */
  readonly files = new LogFilePool((error) => this.#reportLoss(error));
  readonly folders = new LogFolders((error) => this.#reportLoss(error));
  readonly #silent: boolean;
  readonly #forStderr = stderrFormat();
  #named: readonly LogFile[] = [];
  #target: LogTarget = {};
  #streams = new Map<Channel, Writable>();
  #reopening: Promise<void> = Promise.resolve();
  #nextReopening: Promise<void> | undefined;
  readonly #reportLoss = lossReporter((message) => createLogger(this.write, 'error').error(message));

  /** `silent` keeps everything off standard output and error. */
  constructor(silent: boolean) {
    this.#silent = silent;
    for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  }

  /** Opens a target and the named files. Committing the change switches the logs to them. */
  async prepare(target: LogTarget, named: readonly LogFile[]): Promise<StagedChange> {
    const files = await this.files.prepare(named);
    const channels = await this.#prepareChannels(target).catch((error: unknown) => {
      files.rollback();
      throw error;
    });
    return {
      commit: () => {
        for (const change of [files, channels]) change.commit();
        this.#named = named;
      },
      rollback() {
        for (const change of [files, channels]) change.rollback();
      },
    };
  }

  async #prepareChannels(target: LogTarget): Promise<StagedChange> {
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
      const outcomes = await Promise.allSettled([this.#reopenChannels(), this.#reopenFiles()]);
      for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    });
    this.#reopening = this.#nextReopening.catch(() => {});
    return this.#nextReopening;
  }

  async #reopenChannels(): Promise<void> {
    const target = this.#target;
    const change = await this.#prepareChannels(target);
    // A reload may have switched to another target meanwhile.
    if (this.#target === target) change.commit();
    else change.rollback();
  }

  async #reopenFiles(): Promise<void> {
    try {
      (await this.files.prepare(this.#named)).commit();
    } catch (error) {
      // One file that cannot be opened must not keep the others from rotating.
      await this.files.release();
      throw error;
    }
  }

  readonly write: LogSink = (channel, lines) => {
    const stream = this.#streams.get(channel);
    if (stream) this.#send(stream, lines);
    if (channel !== 'access') this.print('stderr', this.#forStderr(lines));
    else if (!stream) this.print('stdout', lines);
  };

  print(name: 'stdout' | 'stderr', text: string): void {
    if (!this.#silent) this.#send(process[name], text);
  }

  /** Flushes all outputs, waiting at most `FLUSH_MS`. */
  async close(): Promise<void> {
    const flushed = [
      this.files.close(),
      this.folders.close(),
      ...[...this.#streams.values()].map((stream) => new Promise((done) => stream.end(done))),
      ...[process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write('', done))),
    ];
    this.#streams = new Map();
    await Promise.race([Promise.all(flushed), sleep(FLUSH_MS, undefined, { ref: false })]);
  }

  async #open({ syslog, logDir = '' }: LogTarget, channel: Channel): Promise<Writable> {
    if (syslog) return openSyslog(syslog, channel);
    return openLogFile(join(logDir, `${channel}.log`), this.#reportLoss);
  }

  #send(stream: Writable, lines: string): void {
    if (stream.writableLength > MAX_WAITING_BYTES) this.#reportLoss(new Error('the output is not keeping up'));
    else if (stream.writable) stream.write(lines);
  }
}

function stderrFormat(): (lines: string) => string {
  if (process.stderr.isTTY) return readableLines;
  return stderrIsJournal() ? withPriorities : (lines) => lines;
}

async function openLogFile(path: string, onError: (error: unknown) => void): Promise<Writable> {
  const file = await OpenLogFile.open({ path });
  return new Writable({
    writev(chunks, done) {
      file
        .append(chunks.map(({ chunk }) => chunk as Buffer))
        .catch(onError)
        .finally(done);
    },
    destroy(error, done) {
      file.close().then(() => done(error), done);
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
