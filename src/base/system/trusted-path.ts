/**
 * Safe path resolution for the files that root writes: logs, sockets, the pid file and data folders.
 *
 * A user who can write to a folder on such a path can plant a symbolic link there, and so choose what root creates,
 * appends to or changes the owner of. Root therefore resolves a path one component at a time, and follows only the
 * links that root owns. On Linux, each component is looked up in an open descriptor of its parent, like `openat`, so
 * swapping it after the check (TOCTOU) has no effect.
 *
 * A process that is not root leaves resolution to the kernel, whose permission checks are enough.
 */
import fs, { constants, type Stats } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { basename, dirname, isAbsolute, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../diagnostics/problem.js';

/** An open folder. It refers to the same folder even if components of its path are renamed or replaced. */
export interface TrustedFolder {
  /** A path to the folder, valid until `close` is called. */
  readonly path: string;
  /** The folder's path under `/proc/self/fd`, or `path` if it has no descriptor. */
  readonly pinnedPath: string;
  /** Where it was found, for messages. */
  readonly location: string;
  /** Whether this process is root and another user can create entries in the folder. */
  readonly shared: boolean;
  close(): void;
}

interface Creation {
  readonly mode?: number;
  /** The owner to give the last folder of the path, if it has to be created. */
  readonly owner?: { readonly uid: number; readonly gid: number } | undefined;
}

interface Entry extends TrustedFolder {
  readonly stats: Stats;
}

/** Linux's flag for a descriptor that refers to a file without opening it for reading or writing. */
const O_PATH = 0o10000000;
const STICKY = 0o1000;
const MAX_LINKS = 40;
/** File times come from a clock that advances in steps shorter than this. */
const CLOCK_STEP_MS = 20;

/** The device of `/proc`. Without it, folders are reached by path only, and a race can go undetected. */
const procDevice =
  process.platform === 'linux' && fs.existsSync('/proc/self/fd') ? fs.statSync('/proc/self/fd').dev : undefined;

const isRoot = (): boolean => process.geteuid?.() === 0;

/** Opens a folder. With `create`, makes it and its parents if they are missing. */
export async function openFolder(path: string, create?: Creation): Promise<TrustedFolder> {
  if (isRoot()) return walk(isAbsolute(path) ? path : `${process.cwd()}/${path}`, create);
  if (create) fs.mkdirSync(path, { recursive: true, mode: create.mode });
  return { path, pinnedPath: path, location: path, shared: false, close() {} };
}

/** Opens a file in an existing folder. Follows a symbolic link only if root or this process's user owns it. */
export async function openFile(path: string, flags: number, mode: number): Promise<FileHandle> {
  for (let links = 0, next = path; links <= MAX_LINKS; links++) {
    const [folder, name] = [await openFolder(dirname(next)), basename(next)];
    try {
      const file = `${folder.path}/${name}`;
      const stats = fs.lstatSync(file, { throwIfNoEntry: false });
      if (!stats?.isSymbolicLink()) return await openPlainFile(folder, name, flags, mode);
      checkLink(folder, name, stats);
      if (!isRoot() || stats.dev === procDevice) return await open(file, flags, mode);
      const target = await readLink(folder, name, stats);
      next = isAbsolute(target) ? target : `${folder.location}/${target}`;
    } finally {
      folder.close();
    }
  }
  throw new Error('too many symbolic links');
}

async function openPlainFile(folder: TrustedFolder, name: string, flags: number, mode: number): Promise<FileHandle> {
  const handle = await open(`${folder.path}/${name}`, flags | constants.O_NOFOLLOW, mode);
  try {
    checkHardLinks(folder, name, await handle.stat());
    return handle;
  } catch (error) {
    await handle.close();
    throw error;
  }
}

/** Throws if `stats`, of `name` in `folder`, are those of a link that another user may have planted. */
export function checkLink(folder: TrustedFolder, name: string, stats: Stats): void {
  if (!stats.isSymbolicLink()) return;
  if (stats.uid !== 0 && stats.uid !== process.geteuid?.()) {
    const what = `${join(folder.location, name)} is a symbolic link of another user (uid ${stats.uid})`;
    throw new Error(`${what} and is not followed; remove it, or name the real path`);
  }
  checkHardLinks(folder, name, stats);
}

/** A hard link does not record who made it, so any is refused in a folder that another user can write to. */
export function checkHardLinks(folder: TrustedFolder, name: string, stats: Stats): void {
  if (!folder.shared || stats.nlink <= 1) return;
  throw new Error(`${join(folder.location, name)} is a hard link in a folder that others can write to; remove it`);
}

/** Opens whatever is at `path`, even a symbolic link. The result's `path` keeps referring to that same file. */
export function pin(path: string, location = path, follow = false): Entry {
  const describe = (stats: Stats) => ({ stats, location, shared: stats.uid !== 0 || (stats.mode & 0o022) !== 0 });
  if (procDevice === undefined) return { ...describe(fs.lstatSync(path)), path, pinnedPath: path, close() {} };
  let descriptor: number | undefined = fs.openSync(path, O_PATH | (follow ? 0 : constants.O_NOFOLLOW));
  return {
    ...describe(fs.fstatSync(descriptor)),
    path: `/proc/self/fd/${descriptor}`,
    pinnedPath: `/proc/self/fd/${descriptor}`,
    close() {
      if (descriptor !== undefined) fs.closeSync(descriptor);
      descriptor = undefined;
    },
  };
}

async function walk(path: string, create: Creation | undefined): Promise<TrustedFolder> {
  const namesOf = (text: string): string[] => text.split('/').filter((name) => name !== '' && name !== '.');
  const names = namesOf(path);
  let folder = pin('/');
  /** Whether only root can change where `folder.location` leads. */
  let stable = true;
  let links = 0;
  const enter = (next: Entry): void => {
    // In a sticky folder of root's, such as /tmp, other users cannot rename root's entries.
    const onlyRootCanMove = folder.stats.uid === 0 && (folder.stats.mode & STICKY) !== 0 && next.stats.uid === 0;
    if (folder.shared && !onlyRootCanMove) stable = false;
    folder.close();
    folder = next;
  };
  try {
    for (let name = names.shift(); name !== undefined; name = names.shift()) {
      const [inside, location] = [`${folder.path}/${name}`, join(folder.location, name)];
      const created = create !== undefined && makeFolder(inside, create.mode);
      const entry = pin(inside, location);
      if (entry.stats.isDirectory()) {
        enter(entry);
        if (created && names.length === 0 && create.owner) changeOwner(entry, create.owner);
        continue;
      }
      entry.close();
      if (!entry.stats.isSymbolicLink()) throw new Error(`${location} is not a folder`);
      checkLink(folder, name, entry.stats);
      if (++links > MAX_LINKS) throw new Error('too many symbolic links');
      // The links in /proc are the kernel's, and their text need not be a path.
      if (entry.stats.dev === procDevice) {
        enter(pin(inside, location, true));
        stable = false;
        continue;
      }
      const target = await readLink(folder, name, entry.stats);
      names.unshift(...namesOf(target));
      if (isAbsolute(target)) enter(pin('/'));
    }
  } catch (error) {
    folder.close();
    throw error;
  }
  // Prefer the real path where it is safe, because tools such as `ss` show the path that a socket was bound to.
  return { ...folder, path: stable ? folder.location : `${folder.path}/.` };
}

/** Creates a folder if it is missing, and returns whether it did. */
function makeFolder(path: string, mode: number | undefined): boolean {
  if (fs.lstatSync(path, { throwIfNoEntry: false })) return false;
  try {
    fs.mkdirSync(path, { mode });
    return true;
  } catch (error) {
    if (codeOf(error) === 'EEXIST') return false;
    throw error;
  }
}

/** Changes the owner of a new folder. It must be empty, since another folder may have been renamed into its place. */
function changeOwner(folder: Entry, { uid, gid }: NonNullable<Creation['owner']>): void {
  if (fs.readdirSync(folder.path).length > 0) throw new Error(`${folder.location} was replaced while it was created`);
  fs.lchownSync(`${folder.path}/.`, uid, gid);
}

/**
 * Reads the target of the link that `stats` describe. Node can read a link only by name, and in a shared folder another
 * user could swap it out and back during the read. That changes its ctime, so the ctime is compared afterwards. For a
 * link that has just changed, this first waits one clock step, so that a swap gives another ctime.
 */
async function readLink(folder: TrustedFolder, name: string, stats: Stats): Promise<string> {
  const path = `${folder.path}/${name}`;
  // Some file systems keep whole seconds.
  const step = CLOCK_STEP_MS + (stats.ctimeMs % 1000 === 0 ? 1000 : 0);
  if (folder.shared && Date.now() - stats.ctimeMs < step) await sleep(step);
  const target = fs.readlinkSync(path);
  const after = fs.lstatSync(path);
  if (after.ino === stats.ino && after.uid === stats.uid && after.ctimeMs === stats.ctimeMs) return target;
  throw new Error(`the symbolic link ${join(folder.location, name)} changed while it was read`);
}

/**
 * Runs `create` so that the file it makes has `mode` from the start. A later `chmod` by name would follow a link that
 * has taken the file's place.
 */
export function withMode<T>(mode: number, create: () => T): T {
  const before = process.umask(0o777 & ~mode);
  try {
    return create();
  } finally {
    process.umask(before);
  }
}
