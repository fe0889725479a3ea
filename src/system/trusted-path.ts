/**
 * How root reaches the places where it writes. Whoever can write to a folder on the way can plant a symbolic link
 * there, and so choose what root creates, appends to or gives away. Root therefore walks a path one name at a time and
 * follows only its own links. On Linux each name is looked up in a descriptor of the folder before it, so a swap after
 * the check (TOCTOU) changes nothing. For other users the kernel's permissions are enough, and the kernel walks.
 */
import fs, { constants, type Stats } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { basename, dirname, isAbsolute, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../diagnostics/problem.js';

/** A folder that stays the same one whatever happens to the names that led to it. */
export interface TrustedFolder {
  /** Reaches it until `close` is called. */
  readonly path: string;
  /** The same through its descriptor, where it has one. */
  readonly pinnedPath: string;
  /** Where it was found, for messages. */
  readonly location: string;
  /** Whether this process is root and another user can put names in it. */
  readonly shared: boolean;
  close(): void;
}

interface Creation {
  readonly mode?: number;
  /** Gets the last folder of the path, if that was missing. */
  readonly owner?: { readonly uid: number; readonly gid: number } | undefined;
}

interface Entry extends TrustedFolder {
  readonly stats: Stats;
}

/** Linux's flag for a descriptor that holds a file without opening it. */
const O_PATH = 0o10000000;
const STICKY = 0o1000;
const MAX_LINKS = 40;
/** File times come from a clock that advances in steps shorter than this. */
const CLOCK_STEP_MS = 20;

/** Without `/proc`, a path is all there is to hold on to, and a swap at the right moment goes unnoticed. */
const procDevice =
  process.platform === 'linux' && fs.existsSync('/proc/self/fd') ? fs.statSync('/proc/self/fd').dev : undefined;

const isRoot = (): boolean => process.geteuid?.() === 0;

/** Opens a folder. With `create`, makes it and its parents if they are missing. */
export async function openFolder(path: string, create?: Creation): Promise<TrustedFolder> {
  if (isRoot()) return walk(isAbsolute(path) ? path : `${process.cwd()}/${path}`, create);
  if (create) fs.mkdirSync(path, { recursive: true, mode: create.mode });
  return { path, pinnedPath: path, location: path, shared: false, close() {} };
}

/** Opens a file in a folder that exists. The file may be a link of root's, or of this process's user. */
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

/** A hard link does not show who made it, so none is trusted where another user could have. */
export function checkHardLinks(folder: TrustedFolder, name: string, stats: Stats): void {
  if (!folder.shared || stats.nlink <= 1) return;
  throw new Error(`${join(folder.location, name)} is a hard link in a folder that others can write to; remove it`);
}

/** Holds what is at `path`, even a link. `path` of the result leads to nothing else. */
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
    const guarded = folder.stats.uid === 0 && (folder.stats.mode & STICKY) !== 0 && next.stats.uid === 0;
    if (folder.shared && !guarded) stable = false;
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
        if (created && names.length === 0 && create.owner) giveAway(entry, create.owner);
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
  // A socket shows the path that it was bound to, so the real one is better where it is safe.
  return { ...folder, path: stable ? folder.location : `${folder.path}/.` };
}

/** Returns whether it was missing. */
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

/** Another folder may have been renamed to the new one's name. An empty one gives nothing away. */
function giveAway(folder: Entry, { uid, gid }: NonNullable<Creation['owner']>): void {
  if (fs.readdirSync(folder.path).length > 0) throw new Error(`${folder.location} was replaced while it was created`);
  fs.lchownSync(`${folder.path}/.`, uid, gid);
}

/**
 * The text of the link that `stats` describe. Node reads a link only by name, and in a shared folder another link may
 * have that name for a moment. Renaming the first one back changes its ctime, provided that the clock has moved on.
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
