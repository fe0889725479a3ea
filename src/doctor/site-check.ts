import { accessSync, constants, lstatSync, realpathSync, type Stats, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { reasonOf } from '../diagnostics/problem.js';
import type { ServerAccount } from './account.js';
import type { Site } from './dry-run.js';
import { denials, ENTER, type RequiredPermission } from './permissions.js';
import type { Finding } from './report.js';

/** If `optional` is set, a missing permission is only a note, and `optional` is the note's last sentence. */
type SitePermission = RequiredPermission & { readonly optional: string | undefined };

/** Collects a site's problems, and the permissions that the server needs to serve it. */
export class SiteCheck {
  readonly site: Site;
  /** The published folder. */
  readonly root: string;
  readonly #findings: Finding[] = [];
  readonly #needs = new Map<string, SitePermission>();

  constructor(site: Site) {
    this.site = site;
    this.root = join(site.home, site.dir);
  }

  problem(lines: readonly string[], command?: readonly string[]): void {
    this.#findings.push({ level: 'problem', lines, command });
  }

  note(...lines: string[]): void {
    this.#findings.push({ level: 'note', lines });
  }

  /** Records that the server needs a permission on a path, and to enter each parent folder, also of a link's target. */
  need(given: string, right: RequiredPermission['right'], optional?: string): void {
    const known = this.#needs.get(`${right}${given}`);
    if (known && (optional || !known.optional)) return;
    if (given !== '/') this.need(dirname(given), ENTER, optional);
    const stats = statOf(given);
    if (!stats) return;
    const path = realpathSync(given);
    if (path === given) this.#needs.set(`${right}${path}`, { path, stats, right, optional });
    else this.need(path, right, optional);
  }

  /** Whether the caller can read `path`. If not, adds a note, since a dry run would say nothing about the server. */
  canInspect(path: string): boolean {
    try {
      accessSync(path, statSync(path).isDirectory() ? constants.X_OK : constants.R_OK);
      return true;
    } catch (error) {
      this.note(`${path} was not examined, since you cannot read it yourself: ${reasonOf(error)}`);
      return false;
    }
  }

  findings(account: ServerAccount): Finding[] {
    const caller = process.geteuid?.();
    const denied = denials([...this.#needs.values()], account).map((denial): Finding => {
      const { path, stats, right, command, doubt, optional } = denial;
      const verb = right === ENTER ? 'enter' : stats.isDirectory() ? 'list' : 'read';
      const mode = (stats.mode & 0o777).toString(8).padStart(3, '0');
      const lines = [`the server cannot ${verb} ${path} (mode ${mode})${doubt ? `, unless ${doubt}` : ''}`];
      if (optional) lines.push(optional);
      if (caller !== 0 && caller !== stats.uid)
        lines.push('It is not yours, so ask its owner or the administrator to run:');
      return { level: doubt || optional ? 'note' : 'problem', lines, command: [...command, path] };
    });
    return [...denied, ...this.#findings];
  }
}

/** Undefined if `path` does not exist or cannot be reached. */
export function statOf(path: string, stat: (path: string) => Stats = statSync): Stats | undefined {
  try {
    return stat(path);
  } catch {
    return undefined;
  }
}

export const isLink = (path: string): boolean => statOf(path, lstatSync)?.isSymbolicLink() ?? false;

/** Reports a link that the default policy, `ownermatch`, does not follow. */
export function reportRefusedLink(path: string, check: SiteCheck): boolean {
  const link = statOf(path, lstatSync);
  if (!link?.isSymbolicLink()) return false;
  const target = statOf(path);
  if (target?.uid === link.uid) return false;
  check.problem(
    target
      ? [`${path} is a link to a file of another owner, which the server does not follow`, 'Put a copy in its place.']
      : [`${path} is a link that leads nowhere`],
  );
  return true;
}
