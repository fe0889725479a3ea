import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { ConfigError, reasonOf } from '../diagnostics/problem.js';

/** Writes the process's id, and removes the file on exit unless another server has taken it over. */
export function writePidFile(path: string): void {
  const text = `${process.pid}\n`;
  // A reader never sees it empty, and a link in its place is replaced, not followed.
  const draft = `${path}.${process.pid}`;
  try {
    writeFileSync(draft, text, { flag: 'wx' });
    renameSync(draft, path);
  } catch (error) {
    throw new ConfigError({ message: `cannot write the pid file ${path}: ${reasonOf(error)}` });
  }
  process.on('exit', () => {
    try {
      if (readFileSync(path, 'utf8') === text) rmSync(path);
    } catch {
      // Somebody else has removed it.
    }
  });
}
