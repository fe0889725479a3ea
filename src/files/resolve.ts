import type { LocalFile } from '../api/reply.js';
import type { Request } from '../api/request.js';
import type { FileRule, Settings } from '../api/settings.js';
import { boundedWarning } from '../base/logging/bounded-warning.js';
import type { Logger } from '../base/logging/logger.js';
import { escapeName } from '../base/paths/path.js';
import type { Place } from '../base/paths/place.js';
import { type Awaitable, andThen } from '../base/timing/awaitable.js';
import { accessOf, type Exclusions, type FileAccess } from '../policy/access.js';
import { prepareContentType } from './content-type.js';
import { type Lookup, lookUpFile } from './file-cache.js';
import { isSecret } from './secrets.js';
import { lookUpUnread } from './unread-file.js';

/** Why nothing can be sent. `why` names local paths: it is for `request.explain` and logs, not for clients. */
export interface Unresolved {
  readonly kind: 'not-found' | 'forbidden' | 'unlistable' | 'needs-slash';
  readonly why: string;
}

export type Resolved =
  | { readonly kind: 'file'; readonly file: LocalFile }
  | { readonly kind: 'directory'; readonly place: Place }
  | Unresolved;

/** How a request's URL relates to the place that it resolves to. */
export interface ResolveOptions {
  /** The end of the request's path that follows the name of a script. */
  readonly pathInfo?: string | undefined;
  /** The path of a front controller, fallback or error page. The rules of its own URL do not apply to it. */
  readonly named?: string | undefined;
  /** The end of the file's name, such as `.html`, that a URL may leave out. The rules of both URLs apply. */
  readonly extension?: string | undefined;
  /** Is told of a refused symbolic link or an unreadable file, in at most ten lines a minute. */
  readonly logger?: Logger | undefined;
  /** Finds even a file that the server may not read, such as a script that another account runs. It cannot be sent. */
  readonly unreadable?: boolean | undefined;
}

const warnOfRefusal = boundedWarning();

/**
 * Finds what to send for a place under the request's settings: the file, a directory's first index, or the directory
 * itself if it may be listed. If the file's own URL has rules that the request has not passed, it is `forbidden`; unless the
 * step then makes a response, those rules run and the step is asked again.
 *
 * @param slash Whether a directory counts as asked for with its final slash.
 * @example
 * const resolved = await resolveLocalFile(request, { path: '/srv/www/docs/', base: '/srv/www' });
 * if (resolved.kind === 'file') return found(localFileResponse(request, resolved));
 */
export function resolveLocalFile(
  request: Request,
  place: Place,
  slash = request.path.endsWith('/'),
  options: ResolveOptions = {},
): Awaitable<Resolved> {
  const { pathInfo, named, extension, logger } = options;
  if (hasDotSegment(place.path)) return { kind: 'not-found', why: `${place.path} has "." or ".." in it` };
  const excluded = exclusion(request.settings, place.path, place);
  if (excluded) return excluded;
  return andThen(lookUp(request, place, options), (lookup) => {
    if (lookup.kind !== 'directory')
      return checkAccess(request, lookup, place, { pathInfo, extension, named: named === place.path }, logger);
    if (!slash) return { kind: 'needs-slash', why: `${place.path} is a directory` };
    const folder = place.path.endsWith('/') ? place : { ...place, path: `${place.path}/` };
    return resolveIndex(request, folder, 0, (path) => named === path || named === place.path, options);
  });
}

function lookUp(request: Request, place: Place, { unreadable }: ResolveOptions): Awaitable<Lookup> {
  const lookup = lookUpFile(request, place);
  if (!unreadable) return lookup;
  return andThen(lookup, (one) =>
    one.kind === 'refused' ? lookUpUnread(place, request.settings.followSymlinks) : one,
  );
}

function hasDotSegment(path: string): boolean {
  return path.includes('/.') && /\/\.\.?(\/|$)/.test(path);
}

function resolveIndex(
  request: Request,
  folder: Place,
  index: number,
  isNamed: (path: string) => boolean,
  options: ResolveOptions,
): Awaitable<Resolved> {
  const { settings } = request;
  const name = settings.defaultIndex[index];
  if (name === undefined) {
    if (settings.listDirectories) {
      return andThen(
        ownPathExclusion(request, { path: folder.path }),
        (excluded) => excluded ?? { kind: 'directory', place: folder },
      );
    }
    return { kind: 'unlistable', why: `${folder.path} has no index, and listings are off` };
  }
  const place = { ...folder, path: folder.path + name };
  if (hasDotSegment(place.path)) return resolveIndex(request, folder, index + 1, isNamed, options);
  return andThen(lookUp(request, place, options), (lookup) => {
    if (lookup.kind !== 'file' && lookup.kind !== 'refused')
      return resolveIndex(request, folder, index + 1, isNamed, options);
    const how = { index: escapeName(name), named: isNamed(place.path) };
    const resolved = exclusion(settings, place.path, place) ?? checkAccess(request, lookup, place, how, options.logger);
    return andThen(resolved, (one) =>
      one.kind === 'not-found' ? resolveIndex(request, folder, index + 1, isNamed, options) : one,
    );
  });
}

function checkAccess(
  request: Request,
  lookup: Exclude<Lookup, { kind: 'directory' }>,
  place: Place,
  how: Omit<FileAccess, 'path'>,
  logger: Logger | undefined,
): Awaitable<Resolved> {
  switch (lookup.kind) {
    case 'file': {
      const { realPath } = lookup;
      const excluded = realPath !== place.path ? targetExclusion(request.settings, place, realPath) : undefined;
      if (excluded) return excluded;
      if (!accessOf(request)) return admit(request, lookup);
      const { index, pathInfo, extension, named } = how;
      const access = { path: place.path, realPath, index, pathInfo, extension, named };
      return andThen(ownPathExclusion(request, access), (refusal) => refusal ?? admit(request, lookup));
    }
    case 'missing':
      return { kind: 'not-found', why: `${place.path} does not exist` };
    case 'special':
      return { kind: 'not-found', why: `${place.path} is not a regular file` };
    case 'refused': {
      const why = `${place.path}: ${lookup.why}`;
      request.siteLog?.reason(place.path, why);
      if (logger && !request.explain)
        warnOfRefusal(logger, `${place.base} ${lookup.why}`, { host: request.host }, `refused ${why}`);
      return { kind: 'forbidden', why };
    }
  }
}

function admit({ settings }: Request, lookup: Extract<Lookup, { kind: 'file' }>): Awaitable<Resolved> {
  return lookup.file.bytes ? lookup : (prepareContentType(lookup.file, settings)?.then(() => lookup) ?? lookup);
}

function ownPathExclusion(request: Request, access: FileAccess): Awaitable<Unresolved | undefined> {
  return andThen(accessOf(request)?.exclusionsFor(request, access) ?? [], (all) =>
    all.map((rules) => ruledOut(rules, access.path) ?? linkRuledOut(rules, access)).find(Boolean),
  );
}

/** The rules that speak of links' targets hold for every step, even one that trusts the links in its folder. */
function linkRuledOut(
  { hidden, forbidden }: Exclusions,
  { path, realPath = path }: FileAccess,
): Unresolved | undefined {
  if (realPath === path) return undefined;
  const forTarget = (rules: readonly FileRule[]): FileRule[] =>
    rules.map((rule) => (target) => rule.behindLink?.(target, path) ?? false);
  return ruledOut({ hidden: forTarget(hidden), forbidden: forTarget(forbidden) }, realPath);
}

/** The rule that keeps a path from being served, if there is one. The path is at or below `place`. */
export function exclusion(settings: Settings, path: string, place?: Place): Unresolved | undefined {
  return (
    ruledOut(settings, path, place?.spelling) ??
    secretExclusion(settings, path.endsWith('/') ? path.slice(0, -1) : path)
  );
}

export function ruledOut(rules: Exclusions, given: string, spelling?: Place['spelling']): Unresolved | undefined {
  if (rules.forbidden.length + rules.hidden.length === 0) return undefined;
  const path = given.endsWith('/') ? given.slice(0, -1) : given;
  const names = path === given ? [path] : [path, given];
  const covers = (rule: FileRule): boolean =>
    names.some((name) => rule(name) || (spelling !== undefined && coversAsWritten(rule, name, spelling)));
  if (rules.forbidden.some(covers)) return { kind: 'forbidden', why: `${rules.why ?? '<forbidfile> covers'} ${path}` };
  return rules.hidden.some(covers) ? { kind: 'not-found', why: `<hidefile> covers ${path}` } : undefined;
}

/** Ocsigen matches a rule against the name as the configuration writes it, which may be relative. */
function coversAsWritten(rule: FileRule, path: string, { folder, written }: NonNullable<Place['spelling']>): boolean {
  if (!path.startsWith(folder) || !rule(written + path.slice(folder.length))) return false;
  // A rule for dotfiles must not match only because the folder is written as `../../www`.
  return !(/(^|\/)\.\.?\//.test(written) && rule(written));
}

/** Like `exclusion`, for the real path that the symbolic links in a place resolve to. */
export function targetExclusion(settings: Settings, place: Place, realPath: string): Unresolved | undefined {
  if (!place.untrusted) return secretExclusion(settings, realPath);
  const forTarget = (rules: readonly FileRule[]): FileRule[] =>
    rules.map((rule) => (target) => coversTarget(rule, target, place.path));
  const rules = { hidden: forTarget(settings.hidden), forbidden: forTarget(settings.forbidden) };
  return ruledOut(rules, realPath) ?? secretExclusion(settings, realPath);
}

/** Whether a rule covers a path that symbolic links lead to, from the path `asked`. */
export const coversTarget = (rule: FileRule, target: string, asked: string): boolean =>
  rule.behindLink ? rule.behindLink(target, asked) : rule(target);

function secretExclusion({ secrets }: Settings, path: string): Unresolved | undefined {
  return secrets.some((paths) => isSecret(paths, path))
    ? { kind: 'not-found', why: `${path} holds rules or secrets and is never served` }
    : undefined;
}
