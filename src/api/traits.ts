import type { Pattern } from '../base/patterns/pattern.js';
import type { Answer } from './answer.js';
import type { Request } from './request.js';

/** Tells whether a pattern on the path below the site counts as matching. */
export type PathTest = (pattern: Pattern) => boolean;

/** Which paths below its site a step answers, and from where. With neither `folder` nor `file`, it answers them all. */
export interface Served {
  /** Limits it to the paths that match. */
  readonly pattern?: Pattern | undefined;
  /** The absolute folder in which it looks the path up. */
  readonly folder?: string | undefined;
  /** With `folder`, the ends of files' names, such as `.html`, that a path may leave out. */
  readonly extensions?: readonly string[] | undefined;
  /** The absolute name of the file that it looks up, with `\0` to `\9` for the groups of `pattern`. */
  readonly file?: string | undefined;
}

/** How a step changes the path. */
export interface Rewritten {
  /** Matches the path below the step's site. */
  readonly pattern: Pattern;
  /** The new path from its first slash, with `\0` to `\9` for groups. */
  readonly path: string;
  /** Whether the request starts again, instead of going on to the next step. */
  readonly restarts: boolean;
}

/**
 * What a step declares about itself. The server uses it to warn of steps in the wrong place, and to apply the
 * rules of a resource's own path when a request reaches it by another.
 *
 * @example
 * create: () => ({ traits: { protects: 'requests' }, handle: (request) => (isMember(request) ? next() : stopAll(403)) })
 */
export interface Traits {
  /**
   * `requests` if it refuses some clients, as any step with `authenticate` is taken to. `files` if it hides files from
   * the steps after it.
   */
  readonly protects?: 'requests' | 'files' | undefined;
  /** It only changes the request's settings, for the later steps of its site. */
  readonly configures?: boolean | undefined;
  /** It limits the rate of requests. Like an access rule, it also runs for a resource's other paths. */
  readonly limits?: boolean | undefined;
  /**
   * For a step that only picks a chain, stops or corrects the request: what it would answer for another path, at once and
   * with no effect. The same choice must be the same object.
   */
  readonly steers?: ((request: Request, matches: PathTest) => Answer) | undefined;
  /** All the patterns that `steers` asks about. */
  readonly testsPaths?: readonly Pattern[] | undefined;
  readonly serves?: Served | undefined;
  readonly rewrites?: Rewritten | undefined;
  /** That its `handle` makes no response at all, or only ones without content, such as redirects. */
  readonly responds?: 'never' | 'without-body' | undefined;
  /** What its filter may append to an entity tag. Gateways take that off again in `If-Match` and `If-None-Match`. */
  readonly etagSuffixes?: readonly string[] | undefined;
  /** It deals with requests that nothing has answered, as an error page does. */
  readonly fallback?: boolean | undefined;
  /** It refuses every request, or every one whose path matches `pattern`, even if there is a response. */
  readonly discards?: { readonly pattern?: Pattern | undefined } | undefined;
  /** Its response is the same for every path, so a site of such steps does not redirect to its final slash. */
  readonly ignoresPath?: boolean | undefined;
  /** The headers, in lower case, that all its responses have. */
  readonly setsHeaders?: readonly string[] | undefined;
  /** The header, in lower case, that its filter adds only to a response without it. */
  readonly defaultsHeader?: string | undefined;
}
