import { existsSync } from 'node:fs';
import { isAbsolute, join, resolve } from 'node:path';
import { domainToASCII } from 'node:url';
import { LRUCache } from 'lru-cache';
import {
  type Answer,
  type Awaitable,
  andThen,
  type Chain,
  ConfigError,
  type Context,
  changeSettings,
  defineTag,
  type Element,
  found,
  lookUpFile,
  next,
  pathToFileName,
  type Request,
  type Step,
  slashRedirect,
  stopAll,
  subResult,
  type UserScope,
} from 'ozoned';
import { allOf, formatProblem, lookUpAhead, type Problem } from 'ozoned/toolkit';
import { accounts } from './accounts.js';
import { auditFiles } from './audit.js';
import { type Alias, asVisitorSees } from './domain-aliases.js';
import { DOMAIN_ATTRIBUTES, domainNeeds, ownDomains } from './domains.js';
import type { Additions, Owner } from './feature.js';
import { refuseUnreadRules } from './htaccess.js';
import { LOGIN_CHILDREN, login } from './login.js';
import { LOG_ATTRIBUTES, userLogs } from './logs.js';
import { isScript, keepPrivate } from './private-files.js';
import { CLOSED, canEnter, SEE_DOCTOR, skipAndHideHome } from './refusals.js';
import { SCRIPT_ATTRIBUTES, scripts } from './scripts.js';
import { APP_ATTRIBUTES, userApps } from './user-app.js';
import { UserFiles } from './user-files.js';
import type { UserPaths } from './user-paths.js';

const MAX_SITES = 20_000;
const NO_RULES = Buffer.alloc(0);

/** One user's site. */
interface UserSite extends UserPaths, Owner {
  readonly additions: readonly Additions[];
  /** What runs while the user has no file. */
  defaultChain?: Awaitable<Chain>;
}

export const userdirs = defineTag({
  description:
    "Serves each account's folder at `/~NAME/`, after the rules in its own file. It never serves dotfiles or the source of scripts, and blocks a folder whose `.htaccess` restricts access.",
  requires: [
    ...['staticmod', 'extendconfiguration', 'redirectmod', 'rewritemod', 'accesscontrol', 'authbasic'],
    ...['outputfilter', 'cors', 'deflatemod', 'cgimod'],
  ],
  needs: domainNeeds,
  attributes: {
    dir: { default: 'public_html', description: 'The folder to publish, inside each home.' },
    conf: { default: '.ocsigen', description: "The user's file of rules, inside each home." },
    minuid: { type: 'integer', description: 'The lowest user ID that gets a site. Default: 1000.' },
    except: { default: '', description: 'Accounts that get no site, separated by spaces or commas.' },
    homes: { description: 'A folder of home directories, used instead of the user database and `minuid`.' },
    domain: { description: 'Serves the subdomain `NAME.domain` instead of `/~NAME/`.' },
    ...DOMAIN_ATTRIBUTES,
    ...SCRIPT_ATTRIBUTES,
    ...APP_ATTRIBUTES,
    ...LOG_ATTRIBUTES,
  },
  children: LOGIN_CHILDREN,
  async create({ attributes, children, position }, context) {
    const dir = insideHome(attributes.dir, 'dir', context);
    const conf = insideHome(attributes.conf, 'conf', context);
    const { homes, minuid } = attributes;
    if (homes === '')
      context.fail('"homes" is empty', { attribute: 'homes', hint: 'Leave it out to use the user database.' });
    if (homes && minuid !== undefined) context.fail('"minuid" has no meaning beside "homes"', { attribute: 'minuid' });
    if (homes && !existsSync(`${homes}/`))
      context.warn(`${resolve(homes)} is not a folder that can be reached`, { attribute: 'homes' });
    const allAccounts = accounts({ homes, minuid: minuid ?? 1000, except: attributes.except });
    const suffix = readDomain(attributes.domain, context);
    const shared = suffix ? undefined : `${context.sitePath}~`;
    const prefixOf = (name: string): string => (shared ? `${shared}${name}/` : context.sitePath);
    const isReserved = (request: Request): boolean => intercepts.some((intercept) => intercept(request));
    const domainOf = await ownDomains(
      attributes.domains,
      { accounts: allAccounts, prefixOf, shared, isReserved },
      context,
    );
    const features = [
      userLogs(attributes, context),
      await login(children, context),
      userApps(attributes, context),
      scripts(attributes, context),
    ];
    const serveFolder: Element = { name: 'static', attributes: { dir: '.' }, children: [], text: '', position };
    const files = new UserFiles<UserSite>(context.logger, compile);
    const sites = new LRUCache<string, UserSite>({ maxSize: MAX_SITES, sizeCalculation: () => 1 });

    function newSite(name: string, home: string): UserSite {
      const user = { file: join(home, conf), prefix: prefixOf(name), localPath: join(home, dir), base: home };
      const key = `${name} ${home}`;
      const owner = { name, user, uid: () => allAccounts.uidOf(name) };
      const additions = features.flatMap((feature) => feature.prepare?.(owner) ?? []);
      return { ...owner, key, additions, file: { path: user.file, base: home } };
    }

    const siteOf = (name: string): Awaitable<UserSite | undefined> =>
      andThen(allAccounts.homeOf(name), (home) => {
        const known = sites.get(name);
        if (home === undefined) return undefined;
        return known?.user.base === home ? known : newSite(name, home);
      });

    async function compile(bytes: Buffer, { user, additions }: UserSite): Promise<Chain> {
      const changes = [...additions.flatMap(({ settings }) => settings ?? []), keepPrivate(user)];
      const warnings: Problem[] = [];
      const chain = await context.compileUserFile(bytes, user, {
        last: [...additions.flatMap(({ last = [] }) => last), serveFolder, explainMiss(user)],
        settings: changeSettings((old) => changes.reduce((settings, change) => change(settings), old)),
        vet: (request, path) => refuseUnreadRules(request, path, user),
        onWarning: (problem) => warnings.push(problem),
      });
      const unprotected = warnings.find(({ protection }) => protection);
      if (unprotected) throw new ConfigError(unprotected);
      if (warnings[0]) context.logger.warn(formatProblem(warnings[0]));
      return chain;
    }

    function defaultChain(site: UserSite): Awaitable<Chain> {
      site.defaultChain ??= compile(NO_RULES, site).then((chain) => {
        // Replace the promise, so that later requests need not wait.
        site.defaultChain = chain;
        return chain;
      });
      return site.defaultChain;
    }

    function enter(request: Request, site: UserSite, subPath: string): Awaitable<Answer> {
      const { localPath, base } = site.user;
      const lookups = [lookUpFile(request, { path: localPath, base }), lookUpFile(request, site.file)];
      // These are for the step that serves the file, and for `refuseUnreadRules`.
      lookUpAhead(request, { path: `${localPath}/${subPath}`, base });
      lookUpAhead(request, { path: localPath, base });
      return andThen(allOf(lookups), ([folder, file]) => {
        // An account that publishes nothing looks the same as one that does not exist.
        if (folder?.kind !== 'directory' || !file) return skipAndHideHome(request, base);
        if (sites.peek(site.name) !== site) sites.set(site.name, site);
        const inside = features.reduce(
          (seen, feature) => feature.enter?.(seen, site) ?? seen,
          request.with({ subPath }),
        );
        return andThen(files.rulesFor(request, file, site), (rules) => {
          if (typeof rules === 'string') {
            request.explain?.(rules, { code: 'site-closed' });
            request.siteLog?.reason(site.file.path, rules);
            return CLOSED;
          }
          request.explain?.(`${rules ? 'follows' : 'there is no'} ${site.file.path}`);
          return andThen(
            rules ?? defaultChain(site),
            (chain): Answer => ({ kind: 'sub-result', chain, request: inside }),
          );
        });
      });
    }

    context.audit(async () => auditFiles(await allAccounts.names(), siteOf, context));

    function enterAccount(request: Request, name: string, subPath: string): Awaitable<Answer> {
      return andThen(siteOf(name), (site) => {
        if (site) return enter(request, site, subPath);
        request.explain?.('there is no such user, or they may not have a site');
        return next();
      });
    }

    function enterDomain(request: Request): Awaitable<Answer> {
      const alias = domainOf(request) as Alias;
      if (!request.path.startsWith(alias.prefix)) return next(404);
      return enterAccount(asVisitorSees(request, alias), alias.account, request.path.slice(alias.prefix.length));
    }

    const ownDomain = attributes.domains && subResult(await context.compile([{ handle: enterDomain }, END_OF_DOMAIN]));

    const intercepts = features.flatMap(({ intercept }) => intercept ?? []);
    return {
      hooks: Object.assign({}, ...features.map(({ hooks }) => hooks)),
      handle(request) {
        for (const intercept of intercepts) {
          const answer = intercept(request);
          if (answer) return answer;
        }
        const alias = domainOf(request);
        if (alias === 'foreign') {
          request.explain?.('another <userdirs> has this domain');
          return next();
        }
        // Only the administrator can have led a request for a domain to a path that is no user's.
        if (alias && ownDomain && (suffix || byPath(request))) return ownDomain;
        const asked = suffix ? byHost(request, suffix) : byPath(request);
        if (!asked) {
          request.explain?.(suffix ? `the host is not NAME${suffix}` : 'the path is not ~NAME/...');
          return next();
        }
        const { name, subPath } = asked;
        // Every name is redirected, so that the redirect does not reveal which accounts exist.
        if (subPath === undefined) return found(slashRedirect(request));
        return enterAccount(request, name, subPath);
      },
    };
  },
});

/** A user's domain runs their scripts in the browser, so the administrator's later steps must not answer under it. */
const END_OF_DOMAIN: Step = {
  handle(request, status) {
    request.explain?.("no later step answers under a user's domain");
    return stopAll(status);
  },
};

/** Without `subPath`, the final slash of the user's prefix is missing. */
type UserUrl = { name: string; subPath: string | undefined } | undefined;

function byPath({ subPath }: Request): UserUrl {
  if (!subPath.startsWith('~') || subPath.length === 1) return undefined;
  const slash = subPath.indexOf('/');
  return slash < 0
    ? { name: subPath.slice(1), subPath: undefined }
    : { name: subPath.slice(1, slash), subPath: subPath.slice(slash + 1) };
}

function byHost({ host, subPath }: Request, suffix: string): UserUrl {
  return host.endsWith(suffix) ? { name: host.slice(0, -suffix.length), subPath } : undefined;
}

function insideHome(name: string, attribute: string, context: Context): string {
  const normal = join(name, '.');
  if (isAbsolute(name) || normal === '.' || normal.split('/').includes('..') || /\\\d|\$u\(|^~\//.test(name)) {
    context.fail(`"${attribute}" must be a name inside each home, not "${name}"`, { attribute });
  }
  return normal;
}

/** `.domain`, which users' hosts end in. */
function readDomain(domain: string | undefined, context: Context): string | undefined {
  if (domain === undefined) return undefined;
  const ascii = domainToASCII(domain.replace(/\.$/, ''));
  if (/^[\w-]+(\.[\w-]+)*$/.test(ascii)) return `.${ascii}`;
  const hint = 'With domain="people.example.org", the account ann has ann.people.example.org.';
  return context.fail(`"${domain}" is not a domain name`, { attribute: 'domain', hint });
}

const REFUSED = next(403, { reason: `the server may not send this; ${SEE_DOCTOR}` });

/** The step after the user's folder. It gives a refusal its reason, and does not tell what a closed folder holds. */
function explainMiss(user: UserScope): Step {
  return {
    async handle(request, status) {
      const path = `${user.localPath}/${pathToFileName(request.subPath) ?? ''}`;
      if (status === 403 && !(await canEnter(request, path.slice(0, path.lastIndexOf('/')), user.base))) return REFUSED;
      await refuseUnreadRules(request, path, user);
      if (status !== 403) return next();
      const { kind } = await lookUpFile(request, { path, base: user.base });
      if (isScript(request.settings, path)) request.explain?.('the source of a script is never sent');
      return kind === 'missing' && isScript(request.settings, path) ? next(404) : REFUSED;
    },
  };
}
