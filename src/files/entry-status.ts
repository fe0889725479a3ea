import type { Stats } from 'node:fs';

/** What a listing needs of one `lstat`, as text that is cheap to pass between threads: type, size and time of change. */
export type EntryStatus = `${'file' | 'directory'}:${number}:${number}` | 'link' | 'other';

/** Asks the file thread for an `EntryStatus`. It stands where other jobs have the status that is expected. */
export const LISTED = 'listed';

export function entryStatus(stats: Stats | string | undefined): EntryStatus {
  if (typeof stats !== 'object') return 'other';
  if (stats.isSymbolicLink()) return 'link';
  if (stats.isDirectory()) return `directory:0:${stats.mtimeMs}`;
  return stats.isFile() ? `file:${stats.size}:${stats.mtimeMs}` : 'other';
}
