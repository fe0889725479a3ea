import { basename, dirname, join, relative } from 'node:path';
import { encodePath, pathToFileName } from '../../base/paths/path.js';
import type { ServerAccount } from './account.js';
import { translateHtaccess } from './htaccess-files.js';
import { ENTER, READ } from './permissions.js';
import { PublishedFiles } from './published-files.js';
import { type Finding, withoutAdvice } from './report.js';
import { checkRules } from './rules.js';
import { reportRefusedLink, SiteCheck, statOf } from './site-check.js';
import { type Load, prefixOf, type SiteLayout, type TracedSite, traceSite } from './traced-site.js';

/** `path` is in normal form, and starts after the site's prefix. */
interface AskedUrl {
  readonly path: string;
  readonly query: string;
}

/**
 * Finds what is wrong with a site, or with one page of it. A dry run of the real `<userdirs>` shows what it would
 * refuse. That runs with the caller's permissions, so the server account's are computed separately for each file.
 */
export async function checkSite(
  site: SiteLayout,
  account: ServerAccount,
  page: AskedUrl | undefined,
  load: Load,
): Promise<Finding[]> {
  const check = new SiteCheck(site);
  const { home } = site;
  const { root } = check;
  const withRules = await traceSite(site, load);
  if (!statOf(home)?.isDirectory()) {
    check.problem([`the home ${home} does not exist, or you cannot reach it`]);
    return check.findings(account);
  }
  check.need(home, ENTER);
  if (!check.canInspect(home)) return check.findings(account);

  const open = await checkRules(check, withRules);
  if (statOf(root)?.isDirectory() && !reportRefusedLink(root, check)) {
    const files = new PublishedFiles(check, withRules, await traceSite(withoutRules(site), load));
    if (open) await checkSiteIsOpen(check, withRules);
    if (page) await checkPage(page, { check, files, withRules, account });
    else await files.checkAll();
    const translation = await translateHtaccess(check, withRules, page && (pathToFileName(page.path) ?? page.path));
    return [...check.findings(account), ...translation];
  }
  if (!reportRefusedLink(root, check)) {
    if (statOf(root)) check.problem([`${root} is not a folder`]);
    else check.problem([`${root} does not exist`], ['mkdir', '-p', '-m', '755', root]);
  }
  return check.findings(account);
}

/**
 * The same site with its rules file pointed at a path that does not exist. The base name is kept where possible,
 * because a misplaced file of that name closes its folder.
 */
function withoutRules(site: SiteLayout): SiteLayout {
  const isPublished = join(site.conf).startsWith(join(site.dir, '/'));
  return { ...site, conf: join('.no-such-folder', isPublished ? 'none' : basename(site.conf)) };
}

/** Reports a file that compiles, and still closes the site: one that is too large, for example. */
async function checkSiteIsOpen(check: SiteCheck, withRules: TracedSite): Promise<void> {
  const { codes, explanations } = await withRules.request('');
  if (!codes.some(({ code }) => code === 'site-closed')) return;
  check.problem([...explanations.flatMap((why) => why.split('\n')), 'The whole site is closed until this is mended.']);
}

async function checkPage(
  { path, query }: AskedUrl,
  {
    check,
    files,
    withRules,
    account,
  }: { check: SiteCheck; files: PublishedFiles; withRules: TracedSite; account: ServerAccount },
): Promise<void> {
  const { root, site } = check;
  const prefix = prefixOf(site);
  const { status, headers, explanations, rewritten, file } = await withRules.request(encodePath(path) + query);
  const final = rewritten?.startsWith(prefix) ? rewritten.slice(prefix.length) : path;
  const name = pathToFileName(final) ?? final;
  // A rule may serve a file of another name, and the one that the URL spells then does not matter.
  const isElsewhere = file && status < 300 && dirname(file) !== join(root, name, '.') && file.startsWith(`${root}/`);
  const isRedirected = status >= 300 && status < 400 && !String(headers.location).includes(`${encodePath(path)}/`);
  if (!isRedirected) await files.checkPathTo(isElsewhere ? relative(root, file) : name);
  if (file && status >= 400) check.need(file, READ);

  if (check.findings(account).some(({ level }) => level === 'problem')) return;
  const detail = headers.reason ?? headers.location;
  const answer = `by your rules, ${prefix}${path} answers ${status}${detail ? `: ${withoutAdvice(String(detail))}` : ''}`;
  if (status === 401) {
    const missing = statOf(join(root, name))
      ? []
      : [`${join(root, name)} does not exist, unless a later rule leads elsewhere.`];
    check.note(`${answer}, since it asks for a password`, ...missing);
  } else if (status === 403 && name.endsWith('.pl') && explanations.includes('the source of a script is never sent')) {
    check.note(`${answer}, unless the administrator lists pl in cgiextensions and your rules do not forbid it`);
  } else if (status >= 400) {
    check.problem([answer, ...new Set(explanations.flatMap((why) => why.split('\n')))]);
  } else if (status >= 300) check.note(answer);
}
