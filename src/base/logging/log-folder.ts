/**
 * A folder with the logs of many sites: `FOLDER/NAME/access.log` and `error.log`.
 *
 * Everything in it belongs to the account that started the server, and nobody else can write there. A site's owner reads
 * through a POSIX ACL, as with journald's per-user journals. Were the files theirs, they could fill the disk, and were
 * the folder theirs, plant links in it. An empty file `.uid-N` records whom the ACL is for, since Node cannot read one.
 *
 * A file is open only while a batch of lines is appended. So the descriptors do not grow with the number of sites, and
 * a log may be renamed or removed at any time.
 */
import { execFile } from 'node:child_process';
import { constants, existsSync, type Stats } from 'node:fs';
import { lstat, mkdtemp, open, readdir, realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { codeOf, reasonOf } from '../diagnostics/problem.js';
import { openFolder, type TrustedFolder, withMode } from '../system/trusted-path.js';
import { APPEND, probeFolder } from './log-file.js';

/** One log of one site. */
export interface SiteFile {
  readonly name: string;
  readonly uid: number;
  readonly file: string;
}

const NOBODY = 65534;
const MAX_EXAMINED = 10;
const SETFACL_TIMEOUT_MS = 10_000;

const ownUid = (): number | undefined => process.geteuid?.();
const markerOf = (uid: number): string => `.uid-${uid}`;
const isMarker = (name: string): boolean => name.startsWith('.uid-');

export class LogFolder {
  readonly path: string;
  /** A log that would grow past this many bytes is renamed to `FILE.1`. */
  maxFileSize = Number.POSITIVE_INFINITY;
  /** Why other accounts cannot be given access. */
  #noAcl: string | undefined;
  /** The sites' folders that are being made (single-flight). */
  readonly #making = new Map<string, Promise<void>>();

  constructor(path: string) {
    this.path = path;
  }

  /** Creates the folder if it is missing, and returns warnings. */
  async prepare(): Promise<string[]> {
    const folder = await this.#open();
    try {
      const trial = await mkdtemp(`${folder.path}/.new-`);
      this.#noAcl = await letRead(trial, NOBODY).then(() => undefined, reasonOf);
      await rm(trial, { recursive: true });
    } finally {
      folder.close();
    }
    const closed = await closedAncestor(await realpath(this.path));
    const foreign = await foreignFolder(this.path);
    return [
      ...(foreign
        ? [`nothing in ${this.path} is served, and it also holds ${foreign}; give the logs a folder of their own`]
        : []),
      ...(this.#noAcl ? [`other accounts get no logs in ${this.path}: ${this.#noAcl}`] : []),
      ...(closed ? [`users cannot reach their logs in ${this.path} until you run: chmod o+x ${closed}`] : []),
    ];
  }

  async append(log: SiteFile, lines: string): Promise<void> {
    const folder = await this.#open();
    try {
      const site = `${folder.path}/${log.name}`;
      if (!(await isReadyFor(site, log.uid))) await this.#makeOnce(folder, log);
      const mode = log.uid === ownUid() ? 0o600 : 0o640;
      await appendRotating(`${site}/${log.file}`, Buffer.from(lines), mode, this.maxFileSize);
    } finally {
      folder.close();
    }
  }

  async #open(): Promise<TrustedFolder> {
    const folder = await withMode(0o755, () => openFolder(this.path, { mode: 0o755 }));
    try {
      checkExclusive(this.path, await stat(folder.path));
      return folder;
    } catch (error) {
      folder.close();
      throw error;
    }
  }

  #makeOnce(folder: TrustedFolder, log: SiteFile): Promise<void> {
    const key = `${log.name}/${log.uid}`;
    const making = this.#making.get(key) ?? this.#make(folder, log).finally(() => this.#making.delete(key));
    this.#making.set(key, making);
    return making;
  }

  /** The folder gets its name last, so it is never seen without its ACL. */
  async #make(folder: TrustedFolder, { name, uid }: SiteFile): Promise<void> {
    const site = `${folder.path}/${name}`;
    const isOwn = uid === ownUid();
    if (!isOwn && this.#noAcl) throw new Error(this.#noAcl);
    const entries = existsSync(site) ? await readdir(site) : [];
    if (entries.includes(markerOf(uid))) return;
    // The name has passed to another account, which must not read what the earlier one's visitors did.
    const earlier = entries.find(isMarker);
    if (earlier) await rename(site, `${folder.path}/.${name}${earlier}`);
    else if (entries.length > 0) throw new Error('its folder holds files, and was not made by this server');
    const fresh = await mkdtemp(`${folder.path}/.new-`);
    try {
      if (!isOwn) await letRead(fresh, uid);
      await writeFile(`${fresh}/${markerOf(uid)}`, '', { mode: 0o600 });
      await rename(fresh, site);
    } catch (error) {
      await rm(fresh, { recursive: true, force: true });
      throw error;
    }
  }
}

/** Throws if `prepare` would. Creates nothing. */
export async function probeLogFolder(path: string): Promise<void> {
  if (!existsSync(path)) return probeFolder(path);
  const folder = await openFolder(path);
  try {
    checkExclusive(path, await stat(folder.path));
  } finally {
    folder.close();
  }
}

function checkExclusive(what: string, stats: Stats): void {
  const uid = ownUid();
  if (!stats.isDirectory()) throw new Error(`${what} is not a folder`);
  if (stats.uid === uid && (stats.mode & 0o022) === 0) return;
  throw new Error(`${what} must belong to uid ${uid}, which starts the server, and be writable by nobody else`);
}

async function isReadyFor(site: string, uid: number): Promise<boolean> {
  try {
    checkExclusive('its folder', await lstat(site));
    await lstat(`${site}/${markerOf(uid)}`);
    return true;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return false;
    throw error;
  }
}

/** Lets one account list a folder, and read the files that are later made in it. Replaces any inherited ACL. */
async function letRead(folder: string, uid: number): Promise<void> {
  const acl = `u::rwx,u:${uid}:rx,g::-,o::-,d:u::rw,d:u:${uid}:r,d:g::-,d:o::-`;
  try {
    await promisify(execFile)('setfacl', ['--set', acl, '.'], { cwd: folder, timeout: SETFACL_TIMEOUT_MS });
  } catch (error) {
    if (codeOf(error) === 'ENOENT') throw new Error('the command "setfacl" is missing; install the package "acl"');
    const detail = (error as { stderr?: string }).stderr?.trim() || reasonOf(error);
    throw new Error(`its file system must have POSIX ACLs (${detail})`);
  }
}

/** A folder inside `path` that holds no site's logs, as in `/home` or `/var/log`. Only the first few are examined. */
async function foreignFolder(path: string): Promise<string | undefined> {
  const entries = await readdir(path, { withFileTypes: true });
  const folders = entries.filter((entry) => entry.isDirectory() && !/^\.|^lost\+found$/.test(entry.name));
  for (const { name } of folders.slice(0, MAX_EXAMINED)) {
    const inside = await readdir(`${path}/${name}`).catch(() => []);
    if (!inside.some(isMarker)) return `${path}/${name}`;
  }
  return undefined;
}

/** The deepest folder on a path that other accounts cannot enter. */
async function closedAncestor(path: string): Promise<string | undefined> {
  if (((await stat(path)).mode & 0o001) === 0) return path;
  return path === dirname(path) ? undefined : closedAncestor(dirname(path));
}

async function appendRotating(path: string, bytes: Buffer, mode: number, maxSize: number): Promise<void> {
  for (let rest = bytes; rest.length > 0; ) {
    const handle = await open(path, APPEND | constants.O_CREAT | constants.O_NOFOLLOW, mode);
    try {
      const { size } = await handle.stat();
      const fitting = rest.subarray(0, Math.max(0, maxSize - size));
      // Only a line that is longer than a whole file is cut.
      const end = fitting.lastIndexOf('\n') + 1 || (size === 0 ? fitting.length : 0);
      await handle.writeFile(rest.subarray(0, end));
      rest = rest.subarray(end);
    } finally {
      await handle.close();
    }
    if (rest.length > 0) await rename(path, `${path}.1`);
  }
}
