/** The other paths that a request may stand for: a file's own path, or what an upstream may make of a spelling. */
import { normalizePath } from './path.js';

export interface Reading {
  /** In normal form. */
  readonly path: string;
  /** Whether an upstream makes this reading. Many of those ignore case. */
  readonly byUpstream?: boolean;
  readonly twins: readonly Twin[];
}

/** A path for the same resource. A pattern names it if it matches `path`, but not the same shape with another name. */
export interface Twin {
  readonly path: string;
  readonly decoy?: string;
}

/**
 * What a URL has in place of its file's own ending: it lacks the name of an `index`, goes on with `pathInfo`, or may leave
 * out an `extension`.
 */
export interface Ending {
  readonly index?: string | undefined;
  readonly pathInfo?: string | undefined;
  readonly extension?: string | undefined;
}

/** The path with a name that only a catch-all matches in place of its last one. */
export const decoyOf = (path: string): string => `${path.slice(0, path.lastIndexOf('/') + 1)}~.~`;

export const foldCase = (path: string): string => path.toLowerCase().replace(/%../g, (text) => text.toUpperCase());

/** A file's own path. An allow-list that names the folder admits its index, and likewise for the other endings. */
export function fileReading(path: string, { index, pathInfo, extension }: Ending): Reading {
  if (extension && path.endsWith(extension)) return { path, twins: [{ path: path.slice(0, -extension.length) }] };
  if (index) {
    // An alias may give the index another name, such as `index`.
    const folder = path.endsWith(index) ? path.slice(0, -index.length) : path.replace(/[^/]*$/, '');
    return { path, twins: [{ path: folder }] };
  }
  return { path, twins: pathInfo ? [{ path: path + pathInfo, decoy: decoyOf(path) + pathInfo }] : [] };
}

/** Express and others route `/a` and `/a/` alike. */
export function upstreamReading(path: string): Reading {
  const twin = path.endsWith('/')
    ? { path: path.slice(0, -1), decoy: decoyOf(path.slice(0, -1)) }
    : { path: `${path}/`, decoy: `${decoyOf(path)}/` };
  return { path, byUpstream: true, twins: [twin] };
}

const PARAMETERS = [/(;|%3B)[^/]*/gi, ''] as const;
/** What upstreams do to a path before they route it, in the orders that are known. Each does only some of it. */
const HABITS = [
  // A WHATWG parser reads `//a/b` as the path `/b` on the host `a`.
  [/^\/\/+[^/]*/g, ''],
  // Servlet containers drop `;name=value` from each segment, which makes `..;` a dot segment.
  PARAMETERS,
  [/%2F/gi, '/'],
  [/%5C/gi, '/'],
  PARAMETERS,
] as const;

/** The other normal paths that an upstream may take a sendable path for. */
export function otherPathsOf(sendable: string): string[] {
  if (!/^\/\/|;|%(2F|3B|5C)/i.test(sendable)) return [];
  let spellings = [sendable];
  for (const [pattern, text] of HABITS) spellings = spellings.flatMap((one) => [one, one.replace(pattern, text)]);
  const own = normalizePath(sendable);
  return [...new Set([...new Set(spellings)].flatMap((one) => normalizePath(one) ?? []))].filter((one) => one !== own);
}

/** Whether a path has a `..` segment only in some upstream's reading. */
export const hasHiddenClimb = (path: string): boolean => /(\/|%2F|%5C)(\.|%2e){2}(\/|%2F|%5C|;|%3B|$)/i.test(path);

/** What follows a site's path, or `undefined` if `path` lies outside the site. The site's bare path lies inside. */
export function pathBelow(path: string, sitePath: string, ignoresCase = false): string | undefined {
  if (path.startsWith(sitePath)) return path.slice(sitePath.length);
  const inside = ignoresCase ? foldCase(`${path}/`).startsWith(foldCase(sitePath)) : `${path}/` === sitePath;
  const depth = sitePath.split('/').length - 1;
  return inside ? path.split('/').slice(depth).join('/') : undefined;
}
