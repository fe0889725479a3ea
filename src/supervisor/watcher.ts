import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { watch } from 'chokidar';

const QUIET_MS = 50;
/** An empty file is most likely between its truncation and its new content. */
const EMPTY_QUIET_MS = 400;
const POLL_MS = 500;
/** File times come from a clock that lags by up to a timer tick. */
const CLOCK_SLACK_MS = 10;

/**
 * Tells when what a path leads to has changed. Events only say when to look, and a look compares what each path is now
 * with what it was, so it does not matter how a file was saved. A slow poll covers what sends no event: a link swapped
 * higher up, a network file system.
 */
export class Watcher {
  readonly #onChange: () => void;
  readonly #seen = new Map<string, string>();
  readonly #folders = new Set<string>();
  readonly #events = watch([], { depth: 0, ignoreInitial: true, ignored: (path) => !this.#folders.has(path) });
  readonly #poll = setInterval(() => this.#lookSoon(), POLL_MS);
  #timer: NodeJS.Timeout | undefined;

  constructor(onChange: () => void) {
    this.#onChange = onChange;
    this.#events.on('raw', () => this.#lookSoon()).on('error', () => {});
  }

  /** Takes all paths as they are now for seen, because they are about to be read. */
  markSeen(): void {
    for (const path of this.#seen.keys()) this.#seen.set(path, fingerprint(path));
  }

  /** Watches more paths, which were read after the time `since` and count as changed if they were written after it. */
  add(paths: Iterable<string>, since: number): void {
    for (const path of paths) {
      if (!this.#seen.has(path)) this.#seen.set(path, writtenAfter(path, since) ? 'unread' : fingerprint(path));
      for (const folder of foldersOf(path).filter((one) => !this.#folders.has(one))) {
        this.#folders.add(folder);
        this.#events.add(folder);
      }
    }
  }

  keepOnly(paths: ReadonlySet<string>): void {
    for (const path of this.#seen.keys()) if (!paths.has(path)) this.#seen.delete(path);
    const needed = new Set([...paths].flatMap(foldersOf));
    for (const folder of this.#folders)
      if (!needed.has(folder) && this.#folders.delete(folder)) this.#events.unwatch(folder);
  }

  async close(): Promise<void> {
    clearInterval(this.#poll);
    clearTimeout(this.#timer);
    await this.#events.close();
  }

  #lookSoon(): void {
    this.#timer ??= setTimeout(() => this.#look(''), QUIET_MS / 2);
  }

  /** Reports a change once two looks in a row agree on it. */
  #look(before: string): void {
    const changed = [...this.#seen].flatMap(([path, was]) => (fingerprint(path) === was ? [] : [fingerprint(path)]));
    const state = changed.join('\n');
    this.#timer = undefined;
    if (state === '') return;
    if (state === before) {
      this.markSeen();
      this.#onChange();
    } else {
      const empty = changed.some((one) => one.startsWith('0 '));
      this.#timer = setTimeout(() => this.#look(state), empty ? EMPTY_QUIET_MS : QUIET_MS);
    }
  }
}

function fingerprint(path: string): string {
  try {
    const stats = statSync(path);
    if (!stats.isDirectory()) return `${stats.size} ${stats.ino} ${stats.mtimeMs} ${stats.ctimeMs}`;
    return `folder ${readdirSync(path).filter((name) => /^[^.].*\.conf$/.test(name))}`;
  } catch {
    return 'missing';
  }
}

function writtenAfter(path: string, time: number): boolean {
  try {
    const { ctimeMs } = statSync(path);
    return ctimeMs > time - CLOCK_SLACK_MS && ctimeMs <= Date.now();
  } catch {
    return false;
  }
}

/** The folders in which an event may mean that `path` has changed. */
function foldersOf(path: string): string[] {
  try {
    const real = realpathSync(path);
    return [realpathSync(dirname(path)), statSync(real).isDirectory() ? real : dirname(real)];
  } catch {
    return existsSync(dirname(path)) ? [dirname(path)] : [];
  }
}
