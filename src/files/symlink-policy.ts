/**
 * Enforces `followsymlinks` without TOCTOU races.
 *
 * Checking a path and then opening it would let a folder's owner swap in a link between the two. So the path is walked
 * one component at a time, as with `openat`: each is opened with `O_PATH | O_NOFOLLOW` relative to the descriptor of
 * its parent, and checked with `fstat`. `never` refuses every link below the base. `ownermatch` follows a link only if
 * its target has the same owner and the link did not change meanwhile. The caller then opens the file through the last
 * descriptor, so it gets the file that was checked.
 */
import { close, constants, existsSync, fstat, lstat, open, readlink, realpath, type Stats, stat } from 'node:fs';
import { promisify } from 'node:util';
import type { SymlinkPolicy } from '../api/settings.js';
import { type Place, splitPlace } from '../base/paths/place.js';

/** A reference to a file or folder that remains valid if its path is renamed or replaced. */
export interface PathHandle {
  /** A path to open it by, valid until `release` is called. */
  readonly path: string;
  readonly stats: Stats;
  realPath(): Promise<string>;
  release(): void;
}

/** The link policy forbids a symbolic link on the way. */
export class SymlinkRefusedError extends Error {}

/** Linux's flag for a descriptor that holds a file without opening it, so a device or FIFO is not touched. */
export const O_PATH = 0o10000000;
export const HAS_PROC = process.platform === 'linux' && existsSync('/proc/self/fd');

const fs = {
  open: promisify(open),
  fstat: promisify(fstat),
  lstat: promisify(lstat),
  stat: promisify(stat),
  readlink: promisify(readlink),
  realpath: promisify(realpath.native),
};

/** Node has no `openat`, but on Linux `/proc/self/fd/N/name` looks a name up in exactly the folder that N holds. */
async function holdByDescriptor(path: string, follow: boolean): Promise<PathHandle> {
  const descriptor = await fs.open(path, O_PATH | (follow ? 0 : constants.O_NOFOLLOW));
  const stablePath = `/proc/self/fd/${descriptor}`;
  const release = (): void => close(descriptor, () => {});
  try {
    return { path: stablePath, stats: await fs.fstat(descriptor), realPath: () => fs.readlink(stablePath), release };
  } catch (error) {
    release();
    throw error;
  }
}

/** The fallback without `/proc`. It keeps only the path, so it does not detect a folder swapped after the check. */
async function holdByPath(path: string, follow: boolean): Promise<PathHandle> {
  const stablePath = follow ? await fs.realpath(path) : path;
  return { path: stablePath, stats: await fs.lstat(stablePath), realPath: () => fs.realpath(stablePath), release() {} };
}

const hold = HAS_PROC ? holdByDescriptor : holdByPath;

/** Walks to a place one component at a time, and applies the policy to each symbolic link. */
export async function openPath(place: Place, policy: SymlinkPolicy): Promise<PathHandle> {
  if (policy === 'always') return hold(place.path, true);
  const { start, names } = splitPlace(place);
  if (names.length === 0) return hold(`${start}/`, true);
  let current: PathHandle | undefined;
  for (const name of names) {
    const folder = current;
    try {
      current = await openComponent(`${folder?.path ?? start}/${name}`, name, policy);
    } finally {
      folder?.release();
    }
  }
  return current as PathHandle;
}

async function openComponent(path: string, name: string, policy: SymlinkPolicy): Promise<PathHandle> {
  const link = await hold(path, false);
  if (!link.stats.isSymbolicLink()) return link;
  link.release();
  if (policy === 'never') throw new SymlinkRefusedError(`"${name}" is a symbolic link, and followsymlinks is "never"`);
  // A dangling link gets the same error as a link to another owner's file, so as not to reveal which files exist.
  const target = await hold(path, true).catch(() => undefined);
  const linkAfter = await fs.lstat(path).catch(() => undefined);
  const unchanged = linkAfter?.ino === link.stats.ino && linkAfter.ctimeMs === link.stats.ctimeMs;
  if (target && unchanged && target.stats.uid === link.stats.uid) return target;
  target?.release();
  throw new SymlinkRefusedError(
    `the symbolic link "${name}" does not lead to a file of its own owner, and followsymlinks is "ownermatch"`,
  );
}
