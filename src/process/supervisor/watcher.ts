/**
 * The file watcher behind `--watch`.
 *
 * It keeps a fingerprint of each path: size, inode and times for a file, and the names of the `.conf` files for a
 * folder. File system events are not interpreted. They only trigger a scan, which compares all fingerprints with the
 * stored ones, so it does not matter how an editor saves a file. A slow poll triggers scans too, for changes that send
 * no event, such as those on a network file system or a swapped symbolic link in a parent folder.
 *
 * Changes are debounced: one is reported only when two scans in a row find the same new fingerprints.
 */
import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { watch } from 'chokidar';

const DEBOUNCE_MS = 50;
/** An empty file has probably been truncated and is about to be written, so wait longer. */
const EMPTY_FILE_DEBOUNCE_MS = 400;
const POLL_MS = 500;
/** File times come from a clock that lags by up to a timer tick. */
const CLOCK_SLACK_MS = 10;

/** Calls `onChange` when any of the watched paths has changed. */
export class Watcher {
  readonly #onChange: () => void;
  readonly #seen = new Map<string, string>();
  readonly #folders = new Set<string>();
  readonly #events = watch([], { depth: 0, ignoreInitial: true, ignored: (path) => !this.#folders.has(path) });
  readonly #poll = setInterval(() => this.#scheduleScan(), POLL_MS);
  #timer: NodeJS.Timeout | undefined;

  constructor(onChange: () => void) {
    this.#onChange = onChange;
    this.#events.on('raw', () => this.#scheduleScan()).on('error', () => {});
  }

  /** Stores the current fingerprint of every path. Call it just before the files are read. */
  markSeen(): void {
    for (const path of this.#seen.keys()) this.#seen.set(path, fingerprint(path));
  }

  /** Watches more paths, which were read after the time `since`. One that was written after then counts as changed. */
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
    for (const folder of this.#folders) {
      if (needed.has(folder)) continue;
      this.#folders.delete(folder);
      this.#events.unwatch(folder);
    }
  }

  async close(): Promise<void> {
    clearInterval(this.#poll);
    clearTimeout(this.#timer);
    await this.#events.close();
  }

  #scheduleScan(): void {
    this.#timer ??= setTimeout(() => this.#scan(''), DEBOUNCE_MS / 2);
  }

  /** Reports a change if this scan finds the same one as the previous scan, `before`. Otherwise scans again later. */
  #scan(before: string): void {
    const changed: string[] = [];
    for (const [path, stored] of this.#seen) {
      const current = fingerprint(path);
      if (current !== stored) changed.push(current);
    }
    const state = changed.join('\n');
    this.#timer = undefined;
    if (state === '') return;
    if (state === before) {
      this.markSeen();
      this.#onChange();
    } else {
      const empty = changed.some((one) => one.startsWith('0 '));
      this.#timer = setTimeout(() => this.#scan(state), empty ? EMPTY_FILE_DEBOUNCE_MS : DEBOUNCE_MS);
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
