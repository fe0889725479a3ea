/**
 * What an upstream or a script is told of a request's URL.
 *
 * Rules see the normal form of a path, and the upstream gets the client's spelling. Upstreams read a spelling in many
 * ways, so it is passed on only if the rules of each reading allow that.
 */

import type { Request } from '../api/request.js';
import { encodePath } from '../base/paths/path.js';
import { hasHiddenClimb, otherPathsOf, pathBelow } from '../base/paths/reading.js';
import { spellingsOf } from '../base/paths/spelling.js';
import type { Match } from '../base/patterns/pattern.js';
import { accessOf } from './access.js';
import { ambiguousUrl } from './refusal.js';

const ambiguous = new WeakSet<object>();

/** Carries ambiguity over to a copy that has `locals` of its own. */
export function inheritForwarding(request: Request, copy: Request): void {
  if (ambiguous.has(request.locals)) ambiguous.add(copy.locals);
}

const asSpelled = (path: string): string => path;
const mergeLeadingSlashes = (path: string): string => path.replace(/^\/+/, '/');

/**
 * Asks `refuses` about each other path below the site that an upstream may take the request's for. If it would refuse
 * one, no gateway passes the request on as it is spelled. A step that declares `protects` or `steers` has no need of it.
 *
 * @example
 * guardOtherReadings(request, (subPath) => subPath.startsWith('admin/'));
 */
export function guardOtherReadings(request: Request, refuses: (subPath: string) => boolean): void {
  const { rawPath, sitePath } = request;
  // Callers take every reading for an attempt to get past them, and `;` alone is none.
  const spelled = hasHiddenClimb(rawPath) ? rawPath : rawPath.replace(/;|%3B|%5C/gi, '_');
  for (const path of otherPathsOf(spelled)) {
    if (path.startsWith(sitePath) && refuses(path.slice(sitePath.length))) ambiguous.add(request.locals);
  }
}

/**
 * The path and query to pass on, as the client spelled them: the `whole` URL, what is `below-site` with a slash before
 * it, or the `original` before any rewrite. Throws an `HttpError` if it is ambiguous.
 *
 * @example
 * const target = forwardedUrl(request, 'whole');
 */
export function forwardedUrl(request: Request, part: 'whole' | 'below-site' | 'original'): string {
  const { rawPath, sitePath, target } = request;
  let path = part === 'original' ? request.originalRawPath : rawPath;
  if (!mayForward(request, asSpelled)) {
    if (!rawPath.startsWith('//') || !mayForward(request, mergeLeadingSlashes)) throw ambiguousUrl();
    path = mergeLeadingSlashes(path);
  }
  if (part === 'below-site') {
    path = `/${spell(request, request.subPath, 0, request.subPath.length)}`;
    // A reading that climbs above the site could only come back into it by the name that has been stripped.
    // No path comes back into both of these.
    const leaves = (root: string): boolean => otherPathsOf(root + path).some((other) => !other.startsWith(`${root}/`));
    if (sitePath !== '/' && (leaves('/a') || leaves('/b'))) throw ambiguousUrl();
  }
  const query = part === 'original' ? request.originalQuery : request.query;
  const hasMark = query !== '' || target.indexOf('?') === target.length - 1;
  return hasMark ? `${path}?${query}` : path;
}

function mayForward(request: Request, spelling: (rawPath: string) => string): boolean {
  const others = otherPathsOf(spelling(request.rawPath));
  const leavesSite = others.some((path) => pathBelow(path, request.sitePath) === undefined);
  if (leavesSite || (others.length > 0 && ambiguous.has(request.locals))) return false;
  return accessOf(request)?.admitsForwarding(spelling) ?? true;
}

/**
 * The same match, for which a URL template puts in the client's own spelling. Its text is `subUrl` or `fullUrl`.
 *
 * @example
 * const url = dest.expand(spelledMatch(match, request));
 */
export function spelledMatch(match: Match, request: Request): Match {
  const { text, groups, starts } = match;
  const pathEnd = text.length - (request.query ? request.query.length + 1 : 0);
  const spelled = (group: number, from = 0): string => {
    const start = (starts[group] ?? 0) + from;
    const end = start - from + (groups[group]?.length ?? 0);
    const inPath = spell(request, text.slice(0, pathEnd), Math.min(start, pathEnd), Math.min(end, pathEnd));
    return inPath + text.slice(Math.max(start, pathEnd), end).replaceAll('#', '%23');
  };
  return { ...match, spelled };
}

/** The client's spelling of a stretch of `text`, which ends as the request's path does. */
function spell({ path, rawPath }: Request, text: string, start: number, end: number): string {
  const plain = text.slice(start, end);
  if (!path.endsWith(text.slice(start))) return encodePath(plain);
  const shift = path.length - text.length;
  const spelled =
    rawPath === path
      ? plain
      : spellingsOf(rawPath)
          .slice(start + shift, end + shift)
          .join('');
  // A pattern can cut an escape in two.
  return spelled.replace(/%(?![0-9a-f]{2})/gi, '%25');
}
