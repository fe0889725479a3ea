import { readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { formatProblem, type Problem, problemsOf } from '../../base/diagnostics/problem.js';
import type { Element } from '../../base/elements/element.js';
import { parseUserFile } from '../compile-user-file.js';
import { READ } from './permissions.js';
import { reportRefusedLink, type SiteCheck, statOf } from './site-check.js';
import { prefixOf, type TracedSite } from './traced-site.js';

/** Far above the server's own limit, which the dry run reports. */
const MAX_BYTES = 1024 * 1024;

/** Checks the user's rules file and the password files that it names. Returns false if an error closes the site. */
export async function checkRules(check: SiteCheck, { context }: TracedSite): Promise<boolean> {
  const { site, root } = check;
  const file = join(site.home, site.conf);
  if (reportRefusedLink(file, check)) return false;
  const stats = statOf(file);
  if (!stats?.isFile() || stats.size > MAX_BYTES) return true;
  check.need(file, READ);
  if (!check.canInspect(file)) return false;

  const bytes = readFileSync(file);
  let open = true;
  const linesOf = (problem: Problem): string[] => formatProblem(problem).split('\n');
  const closes = (problem: Problem): void => {
    open = false;
    check.problem([...linesOf(problem), 'The whole site is closed until this is mended.']);
  };
  const onWarning = (problem: Problem): void =>
    problem.protection ? closes(problem) : check.note(...linesOf(problem));
  try {
    const user = { file, prefix: prefixOf(site), localPath: root, base: site.home };
    await context.compileUserFile(bytes, user, { onWarning, last: [] });
  } catch (error) {
    for (const problem of problemsOf(error)) closes(problem);
  }

  for (const { attributes, position } of passwordElements(file, bytes)) {
    if (!attributes.file) continue;
    const path = resolve(dirname(file), attributes.file);
    if (reportRefusedLink(path, check)) continue;
    check.need(path, READ);
    if (statOf(path)?.isFile()) continue;
    const message = `the password file ${path} ${statOf(path) ? 'is not a file' : 'does not exist'}`;
    check.problem(linesOf({ message, position, hint: 'Create it with: htpasswd -B -c FILE LOGIN' }));
  }
  return open;
}

function passwordElements(file: string, bytes: Uint8Array): Element[] {
  const within = (elements: readonly Element[]): Element[] =>
    elements.flatMap((element) => (element.name === 'htpasswd' ? [element] : within(element.children)));
  try {
    return within(parseUserFile(file, bytes));
  } catch {
    // Compiling has reported it.
    return [];
  }
}
