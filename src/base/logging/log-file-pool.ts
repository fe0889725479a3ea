import { ConfigError, type Problem } from '../diagnostics/problem.js';
import type { StagedChange } from '../system/staged-change.js';
import { cannotWrite, type LogFile, OpenLogFile } from './log-file.js';

const MAX_IDLE_FILES = 128;
/** Fewer than Node's pool has threads, so that a disk that hangs leaves one for the main logs. */
const MAX_WRITERS = 3;
const MAX_WAITING_PER_FILE = 4 * 1024 * 1024;
const MAX_WAITING = 8 * MAX_WAITING_PER_FILE;

/** With `append`, the pool only queues the file's lines, and does not open it. */
type Target = LogFile & { append?(lines: string): Promise<void> };

/**
 * Writes to any number of log files with a bounded number of descriptors. A file is opened when it has lines, and the
 * least recently used one is closed. Each file's lines stay in order.
 */
export class LogFilePool {
  readonly #onLoss: (error: unknown) => void;
  /** By path. Files take turns in this order. */
  readonly #waiting = new Map<string, { readonly file: Target; lines: string }>();
  readonly #writing = new Map<string, Promise<void>>();
  /** The open files that are not being written to, least recently used first. */
  #idle = new Map<string, OpenLogFile>();
  #waitingSize = 0;

  constructor(onLoss: (error: unknown) => void) {
    this.#onLoss = onLoss;
  }

  /**
   * Opens the files, creating those that are missing, and throws a `ConfigError` with each that fails. Committing the
   * change closes the files that were open before, as rotation needs.
   */
  async prepare(files: Iterable<LogFile>): Promise<StagedChange> {
    const opened = new Map<string, OpenLogFile>();
    const problems: Problem[] = [];
    for (const file of files) {
      try {
        await keep(opened, file.path, await OpenLogFile.open(file));
      } catch (error) {
        problems.push(cannotWrite(file, error));
      }
    }
    const rollback = (): Promise<void> => this.#closeAll(opened);
    if (problems.length === 0) return { commit: () => this.release(opened), rollback };
    await rollback();
    throw new ConfigError(problems);
  }

  write(file: Target, lines: string): void {
    const entry = this.#waiting.get(file.path) ?? { file, lines: '' };
    if (entry.lines.length > MAX_WAITING_PER_FILE || this.#waitingSize > MAX_WAITING) {
      this.#onLoss(new Error(`${file.path} is not keeping up`));
      return;
    }
    entry.lines += lines;
    this.#waitingSize += lines.length;
    this.#waiting.set(file.path, entry);
    this.#startWriters();
  }

  /** Closes the files, so that later lines go to whatever then has their names. */
  release(next = new Map<string, OpenLogFile>()): Promise<void> {
    const old = this.#idle;
    this.#idle = next;
    return this.#closeAll(old);
  }

  /** Writes the waiting lines, and closes the files. */
  async close(): Promise<void> {
    while (this.#writing.size > 0) await Promise.all(this.#writing.values());
    await this.release();
  }

  async #closeAll(files: Map<string, OpenLogFile>): Promise<void> {
    await Promise.all(Array.from(files.values(), (file) => file.close().catch(this.#onLoss)));
  }

  #startWriters(): void {
    for (const [path, { file, lines }] of this.#waiting) {
      if (this.#writing.size >= MAX_WRITERS) return;
      if (this.#writing.has(path)) continue;
      this.#waiting.delete(path);
      this.#waitingSize -= lines.length;
      const written = (file.append?.(lines) ?? this.#append(file, lines))
        .catch((error: unknown) => this.#onLoss(new Error(cannotWrite(file, error).message)))
        .finally(() => {
          this.#writing.delete(path);
          this.#startWriters();
        });
      this.#writing.set(path, written);
    }
  }

  async #append(file: LogFile, lines: string): Promise<void> {
    const idle = this.#idle;
    const open = idle.get(file.path) ?? (await OpenLogFile.open(file));
    idle.delete(file.path);
    try {
      await open.append([Buffer.from(lines)]);
    } finally {
      // After a `release` meanwhile, this may be the rotated file.
      await (idle === this.#idle ? keep(idle, file.path, open) : open.close());
    }
  }
}

/** Adds a file to `files`, and closes the oldest if there are too many. */
async function keep(files: Map<string, OpenLogFile>, path: string, open: OpenLogFile): Promise<void> {
  const [oldest] = files.set(path, open);
  if (!oldest || files.size <= MAX_IDLE_FILES) return;
  files.delete(oldest[0]);
  await oldest[1].close();
}
