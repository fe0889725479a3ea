import { closeSync, constants, lstatSync, openSync, readdirSync, readSync, realpathSync, type Stats } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { exclusion } from '../../files/resolve.js';
import { isDotfile } from '../../policy/private-names.js';
import { embeddedFiles } from './embedded-files.js';
import { ENTER, READ } from './permissions.js';
import { withoutAdvice } from './report.js';
import { isLink, reportRefusedLink, type SiteCheck, statOf } from './site-check.js';
import { prefixOf, type Trace, type TracedSite } from './traced-site.js';

const MAX_ENTRIES = 5000;

/**
 * Why a path is checked: the URL names it or the home page needs it, it is a parent of such a file, it is the index of
 * a folder that the walk found, or the walk found it.
 */
type Role = keyof typeof NECESSITY;

const NECESSITY = { requested: 'required', parent: 'required', index: 'if-reachable', found: 'optional' } as const;

/** Examines the files and folders in the published folder. */
export class PublishedFiles {
  readonly #check: SiteCheck;
  /** Follows the user's rules. */
  readonly #withRules: TracedSite;
  /** Ignores the user's rules, and so reaches files that a password or an invalid rules file would hide. */
  readonly #noRules: TracedSite;
  readonly #challenges = new Set<unknown>();

  constructor(check: SiteCheck, withRules: TracedSite, noRules: TracedSite) {
    this.#check = check;
    this.#withRules = withRules;
    this.#noRules = noRules;
  }

  /** Goes breadth first, so that the limit cuts off the deepest files. */
  async checkAll(): Promise<void> {
    const { root } = this.#check;
    await this.#checkHomePage();
    const queue = [root];
    const visited = new Set<string>();
    for (const [index, path] of queue.entries()) {
      if (index === MAX_ENTRIES) {
        return this.#check.note(`only ${MAX_ENTRIES} files and folders were examined; give the URL of any other`);
      }
      const isOpenFolder = await this.#checkEntry(path, 'found');
      if (!isOpenFolder || queue.length > MAX_ENTRIES || visited.has(realpathSync(path))) continue;
      visited.add(realpathSync(path));
      for (const name of this.#list(path).sort()) if (!isDotfile(name)) queue.push(join(path, name));
    }
  }

  /** Examines each folder on the way to one page, and the page. `name` starts at the published folder. */
  async checkPathTo(name: string): Promise<void> {
    let place = this.#check.root;
    for (const part of name.split('/').filter(Boolean)) {
      if (!(await this.#checkEntry(place, 'parent')) || isDotfile(part)) return;
      place = join(place, part);
    }
    await this.#checkEntry(place, 'requested');
  }

  async #checkHomePage(): Promise<void> {
    const check = this.#check;
    if (!(await this.#checkEntry(check.root, 'requested'))) return;
    const page = (await this.#withRules.request('')).file ?? (await this.#noRules.request('')).file;
    if (!page || !check.canInspect(page)) return;
    for (const name of new Set(embeddedFiles(page, prefixOf(check.site)))) {
      if (statOf(join(check.root, name))?.isFile()) await this.checkPathTo(name);
    }
  }

  /** Returns true for a folder that visitors can reach into. */
  async #checkEntry(path: string, role: Role): Promise<boolean> {
    const check = this.#check;
    const stats = statOf(path);
    if (!stats && !isLink(path)) return false;
    const folder = stats?.isDirectory() ?? false;
    const names = relative(check.root, path).split('/').map(encodeURIComponent).join('/');
    const url = folder && names ? `${names}/` : names;
    const [withRules, noRules] = [await this.#request(url), await this.#noRules.request(url)];
    if (isWithheld(folder ? `${path}/` : path, withRules, noRules)) return folder;
    if (reportRefusedLink(path, check) || !stats) return false;
    if (stats.isFile()) this.#checkFile(path, stats, noRules, role);
    if (!folder) return false;

    check.need(path, ENTER, NECESSITY[role]);
    if (!check.canInspect(path) || this.#isClosed(noRules)) return false;
    const inner = role === 'requested' || role === 'parent' ? 'requested' : 'index';
    if (statOf(join(path, '.htaccess'))?.isFile()) check.need(join(path, '.htaccess'), READ, NECESSITY[inner]);
    if (role === 'parent') return true;
    const { defaultIndex, listDirectories } = withRules.settings;
    const index =
      defaultIndex.map((name) => join(path, name)).find((file) => statOf(file)?.isFile() || isLink(file)) ??
      noRules.file;
    if (index) await this.#checkEntry(index, inner);
    else if (listDirectories) check.need(path, READ, NECESSITY[inner]);
    else if (role === 'requested' && withRules.status === 404) {
      check.problem([`${path} has no index, and listings are off`, `Create ${join(path, defaultIndex[0] ?? '')}.`]);
    }
    return true;
  }

  #checkFile(path: string, stats: Stats, { script, status, headers }: Trace, role: Role): void {
    const check = this.#check;
    const readable = check.canInspect(path);
    // Skip a file that is neither run nor sent, such as a backup copy of a script.
    if (readable && !script && status >= 400) return;
    // The administrator may have any extension run, and the server need not read what it runs.
    const mayRun = script || (readable && !(stats.mode & constants.S_IROTH) && hasShebang(path));
    if (mayRun) check.need(dirname(realpathSync(path)), ENTER, role === 'requested' ? 'required' : 'optional');
    else check.need(path, READ, NECESSITY[role]);
    if (mayRun && !script && role === 'requested') {
      check.note(`${path} is a private script; it runs if the administrator lists its extension in cgiextensions`);
    }
    if (!script) return;
    if (status >= 400) {
      const reason = withoutAdvice(String(headers.reason ?? status));
      const fix = stats.uid === statOf(check.site.home)?.uid ? [] : ['Put a copy of your own in its place.'];
      check.problem([`${path} is not run: ${reason}`, ...fix]);
    } else if (!path.endsWith('.php') && !(stats.mode & constants.S_IXUSR)) {
      check.problem([`the script ${path} is not executable`], ['chmod', 'u+x', path]);
    }
  }

  #isClosed({ codes }: Trace): boolean {
    const check = this.#check;
    const files = codes.flatMap(({ code, path }) => (code === 'folder-closed' && path) || []);
    const conf = join(check.site.home, check.site.conf);
    for (const file of files) {
      if (basename(file) === '.htaccess') {
        if (reportRefusedLink(file, check) || !check.canInspect(file)) continue;
        check.problem([
          `${file} restricts access, and the server does not follow such files, so its folder is closed`,
          `Put its rules into ${conf}, as translated below, and then remove it.`,
        ]);
      } else if (dirname(file) === check.root && !statOf(conf, lstatSync)) {
        check.problem([`${file} has no effect there, so the site is closed`], ['mv', file, conf]);
      } else {
        check.problem([
          `${file} has no effect there, so its folder is closed`,
          `Move its rules into ${conf}, and then remove it.`,
        ]);
      }
    }
    return files.length > 0;
  }

  /**
   * Makes a request under the user's rules. Tries one login per realm, since a password file is read only at a login.
   */
  async #request(url: string): Promise<Trace> {
    const outcome = await this.#withRules.request(url);
    const challenge = outcome.headers['www-authenticate'];
    if (challenge && !this.#challenges.has(challenge)) {
      this.#challenges.add(challenge);
      const { status, logged } = await this.#withRules.request(url, { authorization: `Basic ${btoa(':')}` });
      if (status === 401) for (const line of logged) this.#check.problem([line]);
    }
    return outcome;
  }

  #list(folder: string): string[] {
    try {
      return readdirSync(folder);
    } catch {
      this.#check.note(`the files in ${folder} were not examined, since you cannot list it yourself`);
      return [];
    }
  }
}

function hasShebang(path: string): boolean {
  const start = Buffer.alloc(2);
  const descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    readSync(descriptor, start);
  } finally {
    closeSync(descriptor);
  }
  return start.toString() === '#!';
}

/**
 * Whether the user's rules hide or forbid the file. A script that runs does not count: only its source is forbidden.
 */
function isWithheld(path: string, withRules: Trace, noRules: Trace): boolean {
  const mayRun = noRules.script && (withRules.script || ![403, 404].includes(withRules.status));
  return exclusion(mayRun ? { ...withRules.settings, forbidden: [] } : withRules.settings, path) !== undefined;
}
