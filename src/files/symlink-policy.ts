import { close, constants, existsSync, fstat, lstat, open, readlink, realpath, type Stats, stat } from 'node:fs';
import { promisify } from 'node:util';
import type { SymlinkPolicy } from '../api/settings.js';
import { type Place, splitPlace } from '../paths/place.js';

/** A file or folder that stays the same one whatever happens to the names that led to it. */
export interface Pinned {
  /** A path that reaches it until `release` is called. */
  readonly handle: string;
  readonly stats: Stats;
  realPath(): Promise<string>;
  release(): void;
}

/** The link policy forbids a symbolic link on the way. */
export class RefusedLink extends Error {}

/** Linux's flag for a descriptor that holds a file without opening it, so a device or FIFO is not touched. */
const O_PATH = 0o10000000;

const fs = {
  open: promisify(open),
  fstat: promisify(fstat),
  lstat: promisify(lstat),
  stat: promisify(stat),
  readlink: promisify(readlink),
  realpath: promisify(realpath.native),
};

/** Node has no `openat`, but on Linux `/proc/self/fd/N/name` looks a name up in exactly the folder that N holds. */
async function pinByDescriptor(path: string, follow: boolean): Promise<Pinned> {
  const descriptor = await fs.open(path, O_PATH | (follow ? 0 : constants.O_NOFOLLOW));
  const handle = `/proc/self/fd/${descriptor}`;
  const release = (): void => close(descriptor, () => {});
  try {
    return { handle, stats: await fs.fstat(descriptor), realPath: () => fs.readlink(handle), release };
  } catch (error) {
    release();
    throw error;
  }
}

/** Without `/proc`, a path is all there is to hold on to, and a folder swapped at the right moment goes unnoticed. */
async function pinByPath(path: string, follow: boolean): Promise<Pinned> {
  const handle = follow ? await fs.realpath(path) : path;
  return { handle, stats: await fs.lstat(handle), realPath: () => fs.realpath(handle), release() {} };
}

const pin = process.platform === 'linux' && existsSync('/proc/self/fd') ? pinByDescriptor : pinByPath;

/** Walks to a place one name at a time, judging each link by what it really led to. */
export async function reach(place: Place, policy: SymlinkPolicy): Promise<Pinned> {
  if (policy === 'always') return pin(place.path, true);
  const { start, names } = splitPlace(place);
  if (names.length === 0) return pin(`${start}/`, true);
  let current: Pinned | undefined;
  for (const name of names) {
    const folder = current;
    try {
      current = await enter(`${folder?.handle ?? start}/${name}`, name, policy);
    } finally {
      folder?.release();
    }
  }
  return current as Pinned;
}

async function enter(path: string, name: string, policy: SymlinkPolicy): Promise<Pinned> {
  const link = await pin(path, false);
  if (!link.stats.isSymbolicLink()) return link;
  link.release();
  if (policy === 'never') throw new RefusedLink(`"${name}" is a symbolic link, and followsymlinks is "never"`);
  // A dangling link is refused like a foreign one: telling them apart would show which files exist.
  const target = await pin(path, true).catch(() => undefined);
  const still = await fs.lstat(path).catch(() => undefined);
  const unchanged = still?.ino === link.stats.ino && still.ctimeMs === link.stats.ctimeMs;
  if (target && unchanged && target.stats.uid === link.stats.uid) return target;
  target?.release();
  throw new RefusedLink(`the symbolic link "${name}" does not lead to a file of its own owner`);
}
