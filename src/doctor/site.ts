import { basename, dirname, join, relative } from 'node:path';
import { encodePath, pathToFileName } from '../paths/path.js';
import type { ServerAccount } from './account.js';
import { Examination, refuseLink, statOf } from './examination.js';
import { Pages } from './pages.js';
import { ENTER, READ } from './permissions.js';
import { type Finding, withoutAdvice } from './report.js';
import { examineRules } from './rules.js';
import { prefixOf, type Site, startTrial, type Trial } from './trial.js';

/** `path` is in normal form, and starts after the site's prefix. */
interface Page {
  readonly path: string;
  readonly query: string;
}

/**
 * Finds what is wrong with a site, or with one page of it. The real `<userdirs>` says what it would refuse. Since it
 * runs with the caller's rights, those of the server's account are worked out apart, for each file that it would need.
 */
export async function examineSite(site: Site, account: ServerAccount, page: Page | undefined): Promise<Finding[]> {
  const examination = new Examination(site);
  const { home } = site;
  const { root } = examination;
  const ruled = await startTrial(site);
  if (!statOf(home)?.isDirectory()) {
    examination.problem([`the home ${home} does not exist, or you cannot reach it`]);
    return examination.findings(account);
  }
  examination.need(home, ENTER);
  if (!examination.canInspect(home)) return examination.findings(account);

  const open = await examineRules(examination, ruled);
  if (statOf(root)?.isDirectory() && !refuseLink(root, examination)) {
    const pages = new Pages(examination, ruled, await startTrial(withoutRules(site)));
    if (open) await examineClosure(examination, ruled);
    if (page) await examinePage(page, { examination, pages, ruled, account });
    else await pages.examineAll();
  } else if (!refuseLink(root, examination)) {
    if (statOf(root)) examination.problem([`${root} is not a folder`]);
    else examination.problem([`${root} does not exist`], ['mkdir', '-p', '-m', '755', root]);
  }
  return examination.findings(account);
}

/** The file keeps its name where it can, since a stray file of that name closes a folder. */
function withoutRules(site: Site): Site {
  const isPublished = join(site.conf).startsWith(join(site.dir, '/'));
  return { ...site, conf: join('.no-such-folder', isPublished ? 'none' : basename(site.conf)) };
}

/** Reports a file that compiles, and still closes the site: one that is too large, for example. */
async function examineClosure(examination: Examination, ruled: Trial): Promise<void> {
  const { status, headers, explanations } = await ruled.ask('');
  if (status !== 500 || !/configuration file/.test(String(headers.reason))) return;
  examination.problem([
    ...explanations.flatMap((why) => why.split('\n')),
    'The whole site is closed until this is mended.',
  ]);
}

async function examinePage(
  { path, query }: Page,
  {
    examination,
    pages,
    ruled,
    account,
  }: { examination: Examination; pages: Pages; ruled: Trial; account: ServerAccount },
): Promise<void> {
  const { root, site } = examination;
  const prefix = prefixOf(site);
  const { status, headers, explanations, rewritten, file } = await ruled.ask(encodePath(path) + query);
  const final = rewritten?.startsWith(prefix) ? rewritten.slice(prefix.length) : path;
  const name = pathToFileName(final) ?? final;
  // A rule may serve a file of another name, and the one that the URL spells then does not matter.
  const isElsewhere = file && status < 300 && dirname(file) !== join(root, name, '.') && file.startsWith(`${root}/`);
  const isRedirected = status >= 300 && status < 400 && !String(headers.location).includes(`${encodePath(path)}/`);
  if (!isRedirected) await pages.examineWay(isElsewhere ? relative(root, file) : name);
  if (file && status >= 400) examination.need(file, READ);

  if (examination.findings(account).some(({ level }) => level === 'problem')) return;
  const detail = headers.reason ?? headers.location;
  const answer = `by your rules, ${prefix}${path} answers ${status}${detail ? `: ${withoutAdvice(String(detail))}` : ''}`;
  if (status === 401) {
    const missing = statOf(join(root, name))
      ? []
      : [`${join(root, name)} does not exist, unless a later rule leads elsewhere.`];
    examination.note(`${answer}, since it asks for a password`, ...missing);
  } else if (status >= 400) {
    examination.problem([answer, ...new Set(explanations.flatMap((why) => why.split('\n')))]);
  } else if (status >= 300) examination.note(answer);
}
