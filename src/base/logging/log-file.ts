import { constants } from 'node:fs';
import { access, type FileHandle } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Position } from '../diagnostics/position.js';
import { codeOf, type Problem, reasonOf } from '../diagnostics/problem.js';
import { openFile, openFolder } from '../system/trusted-path.js';

/** A log file that a configuration names. */
export interface LogFile {
  readonly path: string;
  readonly position?: Position | undefined;
}

export const APPEND = constants.O_WRONLY | constants.O_APPEND | constants.O_NONBLOCK;
const MODE = 0o640;

/** An open log file. A failed write loses only its own lines, so logging resumes when the disk has room again. */
export class OpenLogFile {
  readonly #handle: FileHandle;
  #endsMidLine = false;

  private constructor(handle: FileHandle) {
    this.#handle = handle;
  }

  /** Creates the file and its folders if they are missing. */
  static async open({ path }: LogFile): Promise<OpenLogFile> {
    const create = (): Promise<FileHandle> => openFile(path, APPEND | constants.O_CREAT, MODE);
    const handle = await create().catch(async (error: unknown) => {
      if (codeOf(error) !== 'ENOENT') throw error;
      (await openFolder(dirname(path), {})).close();
      return create();
    });
    return new OpenLogFile(handle);
  }

  async append(pieces: Buffer[]): Promise<void> {
    // After a partial write, start on a new line.
    const bytes = Buffer.concat(this.#endsMidLine ? [Buffer.from('\n'), ...pieces] : pieces);
    let written = 0;
    while (written < bytes.length) {
      written += (await this.#handle.write(bytes, written)).bytesWritten;
      this.#endsMidLine = bytes[written - 1] !== 0x0a;
    }
  }

  close(): Promise<void> {
    return this.#handle.close();
  }
}

/** Throws if opening the file would fail. Creates nothing. */
export async function probeLogFile({ path }: LogFile): Promise<void> {
  try {
    await (await openFile(path, APPEND, MODE)).close();
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
    await probeFolder(dirname(path));
  }
}

export async function probeFolder(path: string): Promise<void> {
  try {
    await access(path, constants.W_OK | constants.X_OK);
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
    await probeFolder(dirname(path));
  }
}

export function cannotWrite({ path, position }: LogFile, error: unknown): Problem {
  return { message: `cannot write the log ${path}: ${reasonOf(error)}`, position };
}
