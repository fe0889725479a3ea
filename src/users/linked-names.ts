import type { UserScope } from '../api/context.js';
import { pathToFileName } from '../base/paths/path.js';
import { sampleOf } from '../base/patterns/inverse.js';
import type { Awaitable } from '../base/timing/awaitable.js';
import type { Placed } from '../chain/outline.js';
import { onDisk } from '../files/disk-queues.js';
import { FRESH_MS } from '../files/file-cache.js';
import { pathsOnTheWay, realFolder } from '../files/links.js';
import type { FileAccess } from '../policy/access.js';

const MAX_FOLDERS = 64;

/** Finds every name that links give a file in a user's folder, even if that folder is a link itself. */
export class LinkedNames {
  readonly #user: UserScope;
  /** Those that the rules speak of. Like all names here, they are relative to the user's folder. */
  readonly #folders: readonly string[];
  readonly #recent = new Map<string, Promise<string[]>>();

  constructor(user: UserScope, steps: readonly Placed[]) {
    this.#user = user;
    const folders = steps.flatMap(({ sitePath, traits: { protects, serves, testsPaths = [] } }) => {
      const site = sitePath.slice(user.prefix.length);
      const tested = testsPaths.map((pattern) => site + sampleOf(pattern).replace(/[^/]*$/, ''));
      return [protects ? site : '', `${serves?.folder ?? ''}/`.slice(user.localPath.length + 1), ...tested];
    });
    this.#folders = [...new Set(folders)].flatMap((folder) => pathToFileName(folder) || []).slice(0, MAX_FOLDERS);
  }

  /** The name that was looked up comes first. A file of somebody else's has none. */
  of({ path, realPath }: FileAccess): Awaitable<string[]> {
    const { localPath, base } = this.#user;
    const asked = path.startsWith(`${localPath}/`) ? [path.slice(localPath.length + 1)] : [];
    if (realPath === path && asked.length > 0) return asked;
    const key = `${path}\0${realPath}`;
    let names = this.#recent.get(key);
    if (!names) {
      names = onDisk({ path, base }, () => this.#search(path, realPath)).then((more) => [
        ...new Set([...asked, ...more]),
      ]);
      this.#recent.set(key, names);
      setTimeout(() => this.#recent.delete(key), FRESH_MS).unref();
    }
    return names;
  }

  async #search(path: string, realPath: string | undefined): Promise<string[]> {
    const roots = [await this.#root('')];
    const paths = [...(realPath === path ? [] : await pathsOnTheWay(path)), ...(realPath ? [realPath] : [])];
    const namesOf = (one: string): string[] =>
      roots.flatMap((root) =>
        root.real && one.startsWith(root.real) ? root.folder + one.slice(root.real.length) : [],
      );
    // A protected folder may be a link to a place outside, which other links can lead to directly.
    if (namesOf(paths.at(-1) ?? path).length === 0) for (const one of this.#folders) roots.push(await this.#root(one));
    return paths.flatMap(namesOf);
  }

  async #root(folder: string): Promise<{ folder: string; real: string | undefined }> {
    return { folder, real: await realFolder(`${this.#user.localPath}/${folder}`) };
  }
}
