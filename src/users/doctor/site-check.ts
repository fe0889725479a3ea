import { accessSync, constants, lstatSync, realpathSync, type Stats, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { reasonOf } from '../../base/diagnostics/problem.js';
import type { ServerAccount } from './account.js';
import { type Denial, denials, ENTER, type RequiredPermission } from './permissions.js';
import type { Finding } from './report.js';
import { prefixOf, type SiteLayout } from './traced-site.js';

/**
 * How sure it is that the user wants the server to have a permission. One that is `optional` may have been withheld on
 * purpose, so no command is offered for it. `if-reachable` is `required`, unless it lies in a folder so withheld.
 */
type Necessity = (typeof NECESSITIES)[number];
const NECESSITIES = ['optional', 'if-reachable', 'required'] as const;
const MAX_PRIVATE_SHOWN = 20;

/** `name` is the path by which the site reaches it, which may pass through links. */
type SitePermission = RequiredPermission & { readonly necessity: Necessity; readonly name: string };

/** Collects a site's problems, and the permissions that the server needs to serve it. */
export class SiteCheck {
  readonly site: SiteLayout;
  /** The published folder. */
  readonly root: string;
  readonly #findings: Finding[] = [];
  readonly #needs = new Map<string, SitePermission>();

  constructor(site: SiteLayout) {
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
  need(given: string, right: RequiredPermission['right'], necessity: Necessity = 'required', name = given): void {
    const known = this.#needs.get(`${right}${given}`);
    if (known && NECESSITIES.indexOf(known.necessity) >= NECESSITIES.indexOf(necessity)) return;
    if (given !== '/') this.need(dirname(given), ENTER, necessity === 'required' ? necessity : 'optional');
    const stats = statOf(given);
    if (!stats) return;
    const path = realpathSync(given);
    if (path === given) this.#needs.set(`${right}${path}`, { path, stats, right, necessity, name });
    else this.need(path, right, necessity, name);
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
    const all = denials([...this.#needs.values()], account);
    const closed = all.filter(({ necessity, right, doubt }) => necessity === 'optional' && right === ENTER && !doubt);
    // A closed folder also stands for the permission to list it.
    const isInClosedFolder = ({ path, name, right }: SitePermission): boolean =>
      closed.some(
        (folder) =>
          (right === ENTER ? path : `${path}/`).startsWith(`${folder.path}/`) || name.startsWith(`${folder.name}/`),
      );
    const denied = all.filter((denial) => denial.necessity === 'required' || !isInClosedFolder(denial));
    const needed = denied.filter(({ necessity }) => necessity !== 'optional');
    const withheld = denied.filter(({ necessity }) => necessity === 'optional');
    return [...needed.map(withCommand), ...listAsPrivate(withheld, this.site), ...this.#findings];
  }
}

type Denied = SitePermission & Denial;

function describe({ path, stats, doubt }: Denied): string {
  const mode = (stats.mode & 0o777).toString(8).padStart(3, '0');
  return `${path} (mode ${mode})${doubt ? `, unless ${doubt}` : ''}`;
}

function withCommand(denial: Denied): Finding {
  const { path, stats, right, command, doubt } = denial;
  const verb = right === ENTER ? 'enter' : stats.isDirectory() ? 'list' : 'read';
  const lines = [`the server cannot ${verb} ${describe(denial)}`];
  const caller = process.geteuid?.();
  if (caller !== 0 && caller !== stats.uid)
    lines.push('It is not yours, so ask its owner or the administrator to run:');
  return { level: doubt ? 'note' : 'problem', lines, command: [...command, path] };
}

function listAsPrivate(withheld: readonly Denied[], site: SiteLayout): Finding[] {
  if (withheld.length === 0) return [];
  const more = withheld.length - MAX_PRIVATE_SHOWN;
  const lines = [
    'these are private, since the server cannot read them:',
    ...withheld.slice(0, MAX_PRIVATE_SHOWN).map((denial) => `  ${describe(denial)}`),
    ...(more > 0 ? [`  ... and ${more} more`] : []),
    `That is right for passwords, databases and drafts. If one is meant for visitors, run: ozoned doctor ${prefixOf(site)}ITS/PATH`,
  ];
  return [{ level: 'note', lines }];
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
