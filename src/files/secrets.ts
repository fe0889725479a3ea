/**
 * Files that are never served, as a set of absolute paths. One that ends with a slash covers all in that folder, and
 * `FILE*` covers the rotated copies of a log, such as `FILE.1` and `FILE-20260301.gz`.
 */
import { realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';

/** The folders of each set. Sets only grow, so the size tells whether the list is still right. */
const foldersOf = new WeakMap<ReadonlySet<string>, { size: number; folders: string[]; hasLogs: boolean }>();

const ROTATION_SUFFIX = /[.-]\d[\d._-]{0,30}(\.(gz|bz2|xz|zst))?$/;

/** `path` has no final slash. */
export function isSecret(secrets: ReadonlySet<string>, path: string): boolean {
  let known = foldersOf.get(secrets);
  if (known?.size !== secrets.size) {
    const endingIn = (end: string): string[] => [...secrets].filter((secret) => secret.endsWith(end));
    known = { size: secrets.size, folders: endingIn('/'), hasLogs: endingIn('*').length > 0 };
    foldersOf.set(secrets, known);
  }
  if (known.hasLogs && secrets.has(path.replace(ROTATION_SUFFIX, '*'))) return true;
  return secrets.has(path) || known.folders.some((folder) => `${path}/`.startsWith(folder));
}

/** Adds the real path of each secret, so that it is not served under that name either. */
export async function addRealPaths(secrets: Set<string>): Promise<void> {
  for (const path of [...secrets]) secrets.add(join(await futureRealPath(path), path.endsWith('/') ? '/' : ''));
}

/** What a path will be, with its links resolved, once the file and its folders have been created. */
function futureRealPath(path: string): Promise<string> {
  const parent = dirname(path);
  return realpath(path).catch(async () =>
    parent === path ? path : join(await futureRealPath(parent), basename(path)),
  );
}
