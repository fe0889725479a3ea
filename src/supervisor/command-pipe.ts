import { execFile } from 'node:child_process';
import { closeSync, constants, fchmodSync, fstatSync, lstatSync, openSync } from 'node:fs';
import { Socket } from 'node:net';
import { basename, dirname } from 'node:path';
import { promisify } from 'node:util';
import type { ServerSettings } from '../config/server-settings.js';
import { ConfigError, reasonOf } from '../diagnostics/problem.js';
import { checkHardLinks, checkLink, openFolder, type TrustedFolder } from '../system/trusted-path.js';
import { withMode } from '../system/umask.js';
import type { Change } from './change.js';
import { onLines } from './lines.js';

const MODE = 0o660;

/** The FIFO of `<commandpipe>`: one order a line, and no answers. */
export class CommandPipe {
  readonly #onOrder: (line: string) => void;
  #open: { path: string; socket: Socket } | undefined;

  constructor(onOrder: (line: string) => void) {
    this.#onOrder = onOrder;
  }

  async prepare({ commandPipe: path, places }: ServerSettings): Promise<Change> {
    if (path === undefined) return (use) => use && this.close();
    if (path === this.#open?.path && lstatSync(path, { throwIfNoEntry: false })?.isFIFO()) return () => {};
    const descriptor = await openFifo(path).catch((error: unknown) => {
      const message = `cannot use ${path} as the command pipe: ${reasonOf(error)}`;
      throw new ConfigError({ message, position: places.commandPipe });
    });
    return (use) => {
      if (!use) return closeSync(descriptor);
      this.close();
      this.#open = { path, socket: new Socket({ fd: descriptor, writable: false }).on('error', () => {}) };
      onLines(this.#open.socket, (lines) => {
        for (const line of lines.split('\n')) if (line.trim()) this.#onOrder(line.trim());
      });
    };
  }

  /** The FIFO stays, or the next `echo` would put a plain file in its place. */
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
  // Being a writer too keeps the pipe from ending each time a writer closes it.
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
