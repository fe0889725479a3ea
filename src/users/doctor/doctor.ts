import { homedir, userInfo } from 'node:os';
import { basename, resolve } from 'node:path';
import { ConfigError } from '../../base/diagnostics/problem.js';
import { normalizePath, pathToFileName } from '../../base/paths/path.js';
import { homeDirectory } from '../user-database.js';
import { findServerAccount } from './account.js';
import { latestErrors } from './latest-errors.js';
import { type Finding, printable, printFindings, withoutAdvice } from './report.js';
import { checkSite } from './site.js';
import type { Load, SiteLayout } from './traced-site.js';

export interface DoctorFlags {
  readonly serverUser?: string;
  readonly home?: string;
  readonly dir: string;
  readonly conf: string;
  readonly domain?: string;
  readonly logs?: string;
}

/** The parts of a URL that say whose page it is, and which. */
interface Target {
  readonly name: string | undefined;
  readonly domain: string | undefined;
  /** In normal form, after the site's prefix. */
  readonly path: string | undefined;
  readonly query: string;
}

const ABSOLUTE = /^https?:\/\//i;
const TIMEOUT_MS = 10_000;

/** Says why a user's site, or one page of it, does not work. It needs neither the main configuration nor the logs. */
export async function doctor(url: string | undefined, flags: DoctorFlags, load: Load): Promise<void> {
  const target = readTarget(url, flags.domain);
  const [site, account] = await Promise.all([findSite(target, flags), findServerAccount(flags.serverUser)]);
  const say = (line: string): void => console.log(printable(line));
  say(
    `The site of ${site.name} is taken to be ${resolve(site.home, site.dir)}, with its rules in ${resolve(site.home, site.conf)}.`,
  );
  say(account.assumption);
  const page = target.path === undefined ? undefined : { path: target.path, query: target.query };
  const findings = await checkSite(site, account, page, load);
  if (url && ABSOLUTE.test(url)) findings.push(await requestFromServer(url, findings));
  for (const line of await latestErrors(site.name, account.uid, flags.logs)) say(line);
  if (printFindings(findings) > 0) process.exitCode = 1;
}

function readTarget(url: string | undefined, domain: string | undefined): Target {
  if (url === undefined) return { name: undefined, domain, path: undefined, query: '' };
  const refuse = (why: string): never => {
    const hint = 'Write /~NAME/a/page, http://host/~NAME/a/page or http://NAME.domain/a/page.';
    throw new ConfigError({ message: `"${printable(url)}" ${why}`, hint });
  };
  const whole = url.startsWith('/') ? `http://localhost${url}` : url;
  if (!ABSOLUTE.test(whole) || !URL.canParse(whole)) refuse('is no URL');
  const { hostname, pathname, search: query } = new URL(whole);
  const path = normalizePath(pathname) ?? refuse('has a malformed path');
  const tildeMatch = domain === undefined ? /^\/~([^/]+)\/?(.*)/s.exec(path) : null;
  const [, name, rest = ''] = tildeMatch ?? [];
  if (name) return { name: pathToFileName(name) ?? refuse('names no user'), domain, path: rest, query };
  const [, label, parent] = /^([^.]+)\.(.*[^\d.].*)$/.exec(hostname) ?? [];
  if (!label && domain === undefined) refuse("is on no user's site");
  return { name: label, domain: domain ?? parent, path: path.slice(1), query };
}

async function findSite({ name, domain }: Target, { home, dir, conf }: DoctorFlags): Promise<SiteLayout> {
  const site = { dir, conf, domain };
  const own = resolve(home ?? homedir());
  if (name === basename(own)) return { ...site, name, home: own };
  if (home !== undefined) {
    if (name === undefined) return { ...site, name: basename(own), home: own };
    throw new ConfigError({
      message: printable(`the URL is on the site of ${name}, but --home is that of ${basename(own)}`),
    });
  }
  const account = name ?? ownName();
  const listed = account === undefined ? undefined : await homeDirectory(account);
  if (account && listed && (name || resolve(listed) === own)) return { ...site, name: account, home: resolve(listed) };
  if (name === undefined) return { ...site, name: basename(own), home: own };
  const hint = 'If the server has its own folder of homes, name the home with --home.';
  throw new ConfigError({ message: printable(`there is no user "${name}"`), hint });
}

/** An account need not be in the user database. */
function ownName(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    return undefined;
  }
}

/** Requests the URL from the running server, whose response also reflects the administrator's settings. */
async function requestFromServer(url: string, findings: readonly Finding[]): Promise<Finding> {
  try {
    const { status, headers } = await fetch(url, {
      method: 'HEAD',
      redirect: 'manual',
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    const detail = headers.get('reason') ?? headers.get('location');
    const lines = [`the server answers ${status}${detail ? `: ${withoutAdvice(detail)}` : ''}`];
    if (status < 400 || status === 401 || findings.some(({ level }) => level === 'problem'))
      return { level: 'note', lines };
    const advice =
      status >= 502 && status <= 504
        ? 'If this is a script, ask the administrator whether your PHP pool or CGI socket is running.'
        : 'No file or permission of yours explains that. If no script or rule of yours does, ask the administrator.';
    return { level: 'problem', lines: [...lines, advice] };
  } catch (error) {
    const { message, code } = ((error as Error).cause ?? error) as NodeJS.ErrnoException;
    return { level: 'problem', lines: [`the server does not answer: ${message || code}`] };
  }
}
