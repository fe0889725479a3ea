import { readdirSync, readFileSync } from 'node:fs';
import { lstat, open } from 'node:fs/promises';
import { join } from 'node:path';
import { foldersInTitle } from '../../base/logging/worker-title.js';
import { printable } from './report.js';

const USUAL_FOLDER = '/var/log/ozoned/users';
const MAX_ENTRIES = 5;
const MAX_LINES_PER_ENTRY = 8;
const TAIL_BYTES = 128 * 1024;

/**
 * The lines that show the end of a site's error log, or none if the site has no logs that the caller can read. Without
 * `named`, it looks in the folders that running workers show, and in the usual one. `serverUid` is the server's account.
 */
export async function latestErrors(name: string, serverUid: number | undefined, named?: string): Promise<string[]> {
  const shown: string[] = [];
  for (const folder of new Set(named === undefined ? [...runningFolders(), USUAL_FOLDER] : [named])) {
    const stats = await lstat(join(folder, name)).catch(() => undefined);
    // Anybody can give a process a worker's title, and so offer a folder of their own.
    if (!stats?.isDirectory() || ![0, serverUid, process.geteuid?.()].includes(stats.uid)) continue;
    const file = join(folder, name, 'error.log');
    const texts = await Promise.all([tailOf(`${file}.1`), tailOf(file), tailOf(join(folder, name, 'access.log'), 0)]);
    if (texts.every((text) => text === undefined)) continue;
    const entries = (texts.join('').match(/^\S.*(\n {2}.*)*/gm) ?? []).slice(-MAX_ENTRIES);
    shown.push('', entries.length > 0 ? `The latest errors in ${file}:` : `No errors are logged in ${file}.`);
    for (const entry of entries) shown.push(...entry.split('\n', MAX_LINES_PER_ENTRY).map((line) => `  ${line}`));
  }
  if (named !== undefined && shown.length === 0) shown.push('', `${named} has no logs of ${name} that you can read.`);
  return shown.map(printable);
}

/** The whole lines among a file's last `bytes`, or `undefined` if it cannot be read. */
async function tailOf(path: string, bytes = TAIL_BYTES): Promise<string | undefined> {
  if (!(await lstat(path).catch(() => undefined))?.isFile()) return undefined;
  const handle = await open(path).catch(() => undefined);
  if (!handle) return undefined;
  try {
    const position = Math.max(0, (await handle.stat()).size - bytes);
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(bytes), 0, bytes, position);
    return buffer.toString('utf8', position > 0 ? buffer.indexOf('\n') + 1 : 0, bytesRead);
  } finally {
    await handle.close();
  }
}

function runningFolders(): string[] {
  const orNone = (read: () => string[]): string[] => {
    try {
      return read();
    } catch {
      return [];
    }
  };
  return orNone(() => readdirSync('/proc'))
    .filter((pid) => /^\d+$/.test(pid))
    .flatMap((pid) => orNone(() => foldersInTitle(readFileSync(`/proc/${pid}/cmdline`, 'utf8'))));
}
