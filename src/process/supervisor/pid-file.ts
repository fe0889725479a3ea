import { closeSync, constants, openSync, readSync, renameSync, unlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { ConfigError, reasonOf } from '../../base/diagnostics/problem.js';
import { openFolder } from '../../base/system/trusted-path.js';

/** Writes the process's id, and removes the file on exit unless another server has taken it over. */
export async function writePidFile(path: string): Promise<void> {
  const text = `${process.pid}\n`;
  try {
    // The folder stays open, so that the removal happens in the same one.
    const file = `${(await openFolder(dirname(path))).path}/${basename(path)}`;
    // Writing and then renaming is atomic: a reader never sees an empty file, and a symbolic link is replaced instead
    // of followed.
    const temporary = `${file}.${process.pid}`;
    writeFileSync(temporary, text, { flag: 'wx' });
    renameSync(temporary, file);
    process.on('exit', () => removeIfHolds(file, text));
  } catch (error) {
    throw new ConfigError({ message: `cannot write the pid file ${path}: ${reasonOf(error)}` });
  }
}

function removeIfHolds(file: string, text: string): void {
  try {
    // The file may have been replaced by a symbolic link, a FIFO or a huge file.
    const descriptor = openSync(file, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    const start = Buffer.alloc(text.length + 1);
    const length = readSync(descriptor, start);
    closeSync(descriptor);
    if (start.toString('utf8', 0, length) === text) unlinkSync(file);
  } catch {
    // Somebody else has removed or replaced it.
  }
}
