import { constants, lstatSync, readdirSync, realpathSync, type Stats } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { exclusion } from '../files/resolve.js';
import { type Examination, isLink, refuseLink, statOf } from './examination.js';
import { ENTER, READ } from './permissions.js';
import { withoutAdvice } from './report.js';
import type { Outcome, Trial } from './trial.js';

const MAX_ENTRIES = 5000;
const MAY_BE_INCLUDED = 'That is as it should be if only other scripts include it. If visitors ask for it, run:';

/** A page is `wanted` if the URL names it or it is an index, and `found` if the walk has merely come across it. */
type Role = 'wanted' | 'found' | 'on the way';

const isPublished = (name: string): boolean => !name.startsWith('.') || name === '.well-known';

/** Examines the files and folders in the published folder. */
export class Pages {
  readonly #examination: Examination;
  /** Follows the user's rules. */
  readonly #ruled: Trial;
  /** Has no rules, so that it sees what a password or an invalid file would hide. */
  readonly #bare: Trial;
  readonly #challenges = new Set<unknown>();

  constructor(examination: Examination, ruled: Trial, bare: Trial) {
    this.#examination = examination;
    this.#ruled = ruled;
    this.#bare = bare;
  }

  /** Goes breadth first, so that the limit cuts off the deepest files. */
  async examineAll(): Promise<void> {
    const { root } = this.#examination;
    const queue = [root];
    const visited = new Set<string>();
    for (const [index, path] of queue.entries()) {
      if (index === MAX_ENTRIES) {
        return this.#examination.note(`only ${MAX_ENTRIES} files and folders were examined; give the URL of any other`);
      }
      if (!(await this.#examine(path, 'found')) || queue.length > MAX_ENTRIES || visited.has(realpathSync(path)))
        continue;
      visited.add(realpathSync(path));
      for (const name of this.#list(path).filter(isPublished).sort()) queue.push(join(path, name));
    }
  }

  /** Examines each folder on the way to one page, and the page. `name` starts at the published folder. */
  async examineWay(name: string): Promise<void> {
    let place = this.#examination.root;
    for (const part of name.split('/').filter(Boolean)) {
      if (!(await this.#examine(place, 'on the way')) || !isPublished(part)) return;
      place = join(place, part);
    }
    await this.#examine(place, 'wanted');
  }

  /** Returns true for a folder that visitors can reach into. */
  async #examine(path: string, role: Role): Promise<boolean> {
    const examination = this.#examination;
    const stats = statOf(path);
    if (!stats && !isLink(path)) return false;
    const folder = stats?.isDirectory() ?? false;
    const names = relative(examination.root, path).split('/').map(encodeURIComponent).join('/');
    const url = folder && names ? `${names}/` : names;
    const [ruled, bare] = [await this.#ask(url), await this.#bare.ask(url)];
    if (isWithheld(folder ? `${path}/` : path, ruled, bare)) return folder;
    if (refuseLink(path, examination) || !stats) return false;
    if (stats.isFile()) this.#examineFile(path, stats, bare, role);
    if (!folder) return false;

    examination.need(path, ENTER);
    if (!examination.canInspect(path) || this.#isClosed(bare)) return false;
    if (statOf(join(path, '.htaccess'))?.isFile()) examination.need(join(path, '.htaccess'), READ);
    if (role === 'on the way') return true;
    const { defaultIndex, listDirectories } = ruled.settings;
    const index =
      defaultIndex.map((name) => join(path, name)).find((file) => statOf(file)?.isFile() || isLink(file)) ?? bare.file;
    if (index) await this.#examine(index, 'wanted');
    else if (listDirectories) examination.need(path, READ);
    else if ((role === 'wanted' || path === examination.root) && ruled.status === 404) {
      examination.problem([
        `${path} has no index, and listings are off`,
        `Create ${join(path, defaultIndex[0] ?? '')}.`,
      ]);
    }
    return true;
  }

  #examineFile(path: string, stats: Stats, { script, status, headers }: Outcome, role: Role): void {
    const examination = this.#examination;
    const readable = examination.canInspect(path);
    // Such as the copy of a script, which is neither run nor sent.
    if (readable && !script && status >= 400) return;
    const mayBeIncluded = script && role !== 'wanted' && path.endsWith('.php');
    examination.need(path, READ, mayBeIncluded ? MAY_BE_INCLUDED : undefined);
    if (!script) return;
    if (status >= 400) {
      const reason = withoutAdvice(String(headers.reason ?? status));
      const mend = stats.uid === statOf(examination.site.home)?.uid ? [] : ['Put a copy of your own in its place.'];
      examination.problem([`${path} is not run: ${reason}`, ...mend]);
    } else if (!path.endsWith('.php') && !(stats.mode & constants.S_IXUSR)) {
      examination.problem([`the script ${path} is not executable`], ['chmod', 'u+x', path]);
    }
  }

  #isClosed({ explanations }: Outcome): boolean {
    const examination = this.#examination;
    const files = explanations.flatMap((why) => /^(.*) closes its folder$/s.exec(why)?.[1] ?? []);
    const conf = join(examination.site.home, examination.site.conf);
    for (const file of files) {
      if (basename(file) === '.htaccess') {
        if (refuseLink(file, examination) || !examination.canInspect(file)) continue;
        examination.problem([
          `${file} restricts access, and the server does not follow such files, so its folder is closed`,
          `Write its rules in ${conf}, and then remove it.`,
        ]);
      } else if (dirname(file) === examination.root && !statOf(conf, lstatSync)) {
        examination.problem([`${file} has no effect there, so the site is closed`], ['mv', file, conf]);
      } else {
        examination.problem([
          `${file} has no effect there, so its folder is closed`,
          `Move its rules into ${conf}, and then remove it.`,
        ]);
      }
    }
    return files.length > 0;
  }

  /** A password file is read at the first login, so each realm gets one. */
  async #ask(url: string): Promise<Outcome> {
    const outcome = await this.#ruled.ask(url);
    const challenge = outcome.headers['www-authenticate'];
    if (challenge && !this.#challenges.has(challenge)) {
      this.#challenges.add(challenge);
      const { status, logged } = await this.#ruled.ask(url, { authorization: `Basic ${btoa(':')}` });
      if (status === 401) for (const line of logged) this.#examination.problem([line]);
    }
    return outcome;
  }

  #list(folder: string): string[] {
    try {
      return readdirSync(folder);
    } catch {
      this.#examination.note(`the files in ${folder} were not examined, since you cannot list it yourself`);
      return [];
    }
  }
}

/** Whether the user's rules keep the file from visitors. Every script is forbidden, but only as a source. */
function isWithheld(path: string, ruled: Outcome, bare: Outcome): boolean {
  const mayRun = bare.script && (ruled.script || ![403, 404].includes(ruled.status));
  return exclusion(mayRun ? { ...ruled.settings, forbidden: [] } : ruled.settings, path) !== undefined;
}
