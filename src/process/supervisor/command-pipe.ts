import { execFile } from 'node:child_process';
import { closeSync, constants, fchmodSync, fstatSync, lstatSync, openSync } from 'node:fs';
import { Socket } from 'node:net';
import { basename, dirname } from 'node:path';
import { promisify } from 'node:util';
import { ConfigError, reasonOf } from '../../base/diagnostics/problem.js';
import type { StagedChange } from '../../base/system/staged-change.js';
import { checkHardLinks, checkLink, openFolder, type TrustedFolder, withMode } from '../../base/system/trusted-path.js';
import type { ServerSettings } from '../../config/server-settings.js';
import { onLines } from './lines.js';

const MODE = 0o660;

/** The FIFO of `<commandpipe>`. It takes one command per line and sends no replies. */
export class CommandPipe {
  readonly #onCommand: (line: string) => void;
  #open: { path: string; socket: Socket } | undefined;

  constructor(onCommand: (line: string) => void) {
    this.#onCommand = onCommand;
  }

  async prepare({ commandPipe: path, places }: ServerSettings): Promise<StagedChange> {
    if (path === undefined) return { commit: () => this.close(), rollback() {} };
    if (path === this.#open?.path && lstatSync(path, { throwIfNoEntry: false })?.isFIFO()) {
      return { commit() {}, rollback() {} };
    }
    const descriptor = await openFifo(path).catch((error: unknown) => {
      const message = `cannot use ${path} as the command pipe: ${reasonOf(error)}`;
      throw new ConfigError({ message, position: places.commandPipe });
    });
    return { commit: () => this.#read(path, descriptor), rollback: () => closeSync(descriptor) };
  }

  #read(path: string, descriptor: number): void {
    this.close();
    this.#open = { path, socket: new Socket({ fd: descriptor, writable: false }).on('error', () => {}) };
    onLines(this.#open.socket, (lines) => {
      for (const line of lines.split('\n')) if (line.trim()) this.#onCommand(line.trim());
    });
  }

  /** Leaves the FIFO on disk. Otherwise the next `echo` to its path would create a regular file there. */
  close(): void {
    this.#open?.socket.destroy();
    this.#open = undefined;
  }
}

async function openFifo(path: string): Promise<number> {
  const folder = await openFolder(dirname(path), {});
  return openFifoIn(folder, basename(path)).finally(folder.close);
}

async function openFifoIn(folder: TrustedFolder, name: string): Promise<number> {
  const path = `${folder.path}/${name}`;
  if (!lstatSync(path, { throwIfNoEntry: false })) {
    await withMode(MODE, () => promisify(execFile)('mkfifo', [`./${name}`], { cwd: folder.path }));
  }
  const found = lstatSync(path);
  checkLink(folder, name, found);
  if (!found.isFIFO()) throw new Error('something else than a FIFO is there; remove it');
  // Opening it for writing too prevents an end-of-file each time another writer closes it.
  const descriptor = openSync(path, constants.O_RDWR | constants.O_NONBLOCK | constants.O_NOFOLLOW);
  try {
    const stats = fstatSync(descriptor);
    if (!stats.isFIFO() || stats.uid !== process.geteuid?.()) {
      throw new Error('it belongs to another user, who could then command the server; remove it');
    }
    checkHardLinks(folder, name, stats);
    fchmodSync(descriptor, MODE);
    return descriptor;
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}
