import { reasonOf } from '../diagnostics/problem.js';
import { LogFilePool } from './log-file-pool.js';
import { LogFolder, type SiteFile } from './log-folder.js';

/** A worker's request for a folder of sites' logs. */
export interface FolderRequest {
  readonly path: string;
  readonly maxFileSize: number;
}

/** No name starts with a dot, so a site can neither leave the folder nor take one of the server's own names in it. */
const DESTINATION = /^(.*)\/([^/.\0][^/\0]*)\/(access\.log|error\.log):(\d{1,10})$/s;
const MIN_FILE_SIZE = 1024;

/** What a `LogRouter` takes for one log of one site. */
export const siteDestination = (folder: string, { name, file, uid }: SiteFile): string =>
  `${folder}/${name}/${file}:${uid}`;

/** Writes sites' logs. They have a queue of their own, so that thousands of them never delay a host's log. */
export class LogFolders {
  readonly #folders = new Map<string, LogFolder>();
  readonly #pool: LogFilePool;

  constructor(onLoss: (error: unknown) => void) {
    this.#pool = new LogFilePool(onLoss);
  }

  /** Returns warnings. `allowed` has the folders that the configuration names: a worker is not trusted to choose one. */
  async open({ path, maxFileSize }: FolderRequest, allowed: ReadonlyMap<string, unknown>): Promise<string[]> {
    if (!allowed.has(path)) throw new Error(`no "logs" attribute of the configuration names ${path}`);
    if (!(maxFileSize >= MIN_FILE_SIZE)) throw new Error(`a log needs at least ${MIN_FILE_SIZE} bytes`);
    const folder = this.#folders.get(path) ?? new LogFolder(path);
    const warnings = await folder.prepare().catch((error: unknown) => {
      throw new Error(`cannot write logs in ${path}: ${reasonOf(error)}`);
    });
    folder.maxFileSize = maxFileSize;
    this.#folders.set(path, folder);
    return warnings;
  }

  /** Ignores a destination that is not in an open folder. */
  write(destination: string, lines: string): void {
    const [, path = '', name = '', file = '', uid] = DESTINATION.exec(destination) ?? [];
    const folder = this.#folders.get(path);
    if (!folder) return;
    const append = (batch: string): Promise<void> => folder.append({ name, file, uid: Number(uid) }, batch);
    this.#pool.write({ path: `${path}/${name}/${file} of uid ${uid}`, append }, lines);
  }

  close(): Promise<void> {
    return this.#pool.close();
  }
}
