import type { Request } from '../chain/request.js';
import type { Settings } from '../chain/settings.js';
import type { LocalFile } from '../response/reply.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';
import { type Lookup, lookUpFile } from './file-cache.js';
import type { Place } from './place.js';

/** Why nothing can be sent. `why` names local paths: it is for `request.explain` and logs, not for clients. */
export interface Unresolved {
  readonly kind: 'not-found' | 'forbidden' | 'unlistable' | 'needs-slash';
  readonly why: string;
}

export type Resolved =
  | { readonly kind: 'file'; readonly file: LocalFile }
  | { readonly kind: 'directory'; readonly place: Place }
  | Unresolved;

/**
 * Finds what to send for a place under the request's settings: the file, a directory's first index, or the directory
 * itself if it may be listed.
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
): Awaitable<Resolved> {
  if (hasDotSegment(place.path)) return { kind: 'not-found', why: `${place.path} has "." or ".." in it` };
  const excluded = exclusion(request.settings, place.path);
  if (excluded) return excluded;
  return andThen(lookUpFile(request, place), (lookup) => {
    if (lookup.kind !== 'directory') return judge(lookup, place, request.settings);
    if (!slash) return { kind: 'needs-slash', why: `${place.path} is a directory` };
    return resolveIndex(request, place.path.endsWith('/') ? place : { ...place, path: `${place.path}/` }, 0);
  });
}

function hasDotSegment(path: string): boolean {
  return path.includes('/.') && /\/\.\.?(\/|$)/.test(path);
}

function resolveIndex(request: Request, folder: Place, index: number): Awaitable<Resolved> {
  const { settings } = request;
  const name = settings.defaultIndex[index];
  if (name === undefined) {
    if (settings.listDirectories) return { kind: 'directory', place: folder };
    return { kind: 'unlistable', why: `${folder.path} has no index, and listings are off` };
  }
  const place = { ...folder, path: folder.path + name };
  return andThen(lookUpFile(request, place), (lookup) => {
    const exists = lookup.kind === 'file' || lookup.kind === 'refused';
    const resolved = exists ? (exclusion(settings, place.path) ?? judge(lookup, place, settings)) : undefined;
    return resolved && resolved.kind !== 'not-found' ? resolved : resolveIndex(request, folder, index + 1);
  });
}

function judge(lookup: Exclude<Lookup, { kind: 'directory' }>, place: Place, settings: Settings): Resolved {
  switch (lookup.kind) {
    case 'file':
      return (lookup.realPath !== place.path && targetExclusion(settings, place, lookup.realPath)) || lookup;
    case 'missing':
      return { kind: 'not-found', why: `${place.path} does not exist` };
    case 'special':
      return { kind: 'not-found', why: `${place.path} is not a regular file` };
    case 'refused':
      return { kind: 'forbidden', why: `${place.path}: ${lookup.why}` };
  }
}

/** The rule that keeps a path from being served, if there is one. */
export function exclusion(settings: Settings, given: string): Unresolved | undefined {
  const path = given.endsWith('/') ? given.slice(0, -1) : given;
  const covers = (rule: (path: string) => boolean): boolean => rule(path) || (path !== given && rule(given));
  if (settings.forbidden.some(covers)) return { kind: 'forbidden', why: `<forbidfile> covers ${path}` };
  if (settings.hidden.some(covers)) return { kind: 'not-found', why: `<hidefile> covers ${path}` };
  return secrecy(settings, path);
}

/** The same for where the links on the way to a place have led. */
export function targetExclusion(settings: Settings, place: Place, realPath: string): Unresolved | undefined {
  return place.untrusted ? exclusion(settings, realPath) : secrecy(settings, realPath);
}

function secrecy({ secrets }: Settings, path: string): Unresolved | undefined {
  return secrets.some((paths) => paths.has(path))
    ? { kind: 'not-found', why: `${path} holds rules or secrets and is never served` }
    : undefined;
}
