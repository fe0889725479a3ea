import { join } from 'node:path';
import {
  type Answer,
  type Awaitable,
  addVary,
  andThen,
  type Context,
  defineExtension,
  defineTag,
  found,
  HttpError,
  localFileResponse,
  next,
  type Place,
  type Reply,
  type Request,
  type Resolved,
  resolveLocalFile,
  slashRedirect,
} from 'ozoned';
import { isScriptSource, parseDuration, warnOfLeadingSlash } from 'ozoned/toolkit';
import { accel } from './accel.js';
import { type Resolve, readExtensions, withExtensions } from './clean-urls.js';
import { withoutDotfiles } from './dotfiles.js';
import { type ErrorPage, scriptErrorPage, standingErrorPage } from './error-pages.js';
import { createLocator, served } from './locator.js';
import { precompressedResponse, resolvePrecompressed } from './precompressed.js';

const NOT_ALLOWED = next(405, { headers: { allow: 'GET, HEAD' } });

const staticTag = defineTag({
  description: 'Serves files for GET and HEAD. It takes `dir`, or `dest` with `regexp`, `code` or both.',
  userSafe: true,
  attributes: {
    dir: { description: 'The folder in which the path below the site is looked up.' },
    regexp: { type: 'pattern', description: 'A pattern on the path below the site, without the query.' },
    dest: { type: 'file-template', description: "A template for the file's name." },
    root: {
      type: 'file-template',
      description:
        'With `dest`, a template for a folder that others can write to. Symlinks are checked from it down, and hiding rules apply to their targets.',
    },
    code: {
      type: 'pattern',
      description: "A pattern on the error status so far. The file becomes that error's page, for any method.",
    },
    dotfiles: {
      type: ['serve', 'hide'],
      description:
        'With `dir`, `hide` hides every name below it that starts with a dot, except `.well-known`. Default: `serve`.',
    },
    extensions: {
      description: 'With `dir`, the extensions that a URL may leave out, such as `html htm`. They are tried in order.',
    },
    fallback: {
      description: 'With `dir`, the file that a GET or HEAD for a missing one gets, if its `Accept` lists `text/html`.',
    },
    always: {
      type: 'boolean',
      default: false,
      description: "With `code`, replaces ozoned's own error pages for all later steps.",
    },
    cache: {
      description:
        'How long clients may cache the file, such as `3600` or `1h`, sent as `Cache-Control` and `Expires`. `no` or `0` sends `no-cache`.',
    },
    precompressed: {
      type: 'boolean',
      default: false,
      description:
        'Serves `NAME.br` or `NAME.gz` for `NAME` if it is not older and the client accepts it, except for ranges.',
    },
  },
  children: {},
  create({ attributes }, context) {
    const { dir, regexp, code, dotfiles, fallback, always, precompressed } = attributes;
    for (const attribute of ['fallback', 'dotfiles', 'extensions'] as const) {
      if (attributes[attribute] !== undefined && dir === undefined)
        context.fail(`"${attribute}" needs "dir"`, { attribute });
    }
    const { logger } = context;
    warnOfLeadingSlash(regexp, context, { attribute: 'regexp' });
    if (always && !code) context.fail('"always" needs "code"', { attribute: 'always' });
    const locate = createLocator(attributes, context);
    const addCacheHeaders = cacheHeaders(attributes.cache, context);
    const send = (reply: Reply): Answer => found(addCacheHeaders(reply));

    function serve(request: Request, place: Place, resolved: Resolved): Awaitable<Answer> {
      request.explain?.(describe(resolved));
      if (resolved.kind === 'forbidden') {
        request.siteLog?.reason(place.path, resolved.why);
        return next(403);
      }
      if (resolved.kind === 'not-found' || resolved.kind === 'unlistable') return next();
      if (request.method !== 'GET' && request.method !== 'HEAD') return NOT_ALLOWED;
      if (resolved.kind === 'file' && precompressed) return precompressedResponse(request, place, resolved).then(send);
      if (resolved.kind === 'file') return send(localFileResponse(request, resolved));
      if (resolved.kind === 'directory')
        return Promise.resolve(localFileResponse(request, resolved)).then(send, unreadable);
      return found(slashRedirect(request));
    }

    const isConstant = !/\\\d/.test(attributes.dest?.source ?? '');
    /** An error page is not a representation of the requested resource, so it has no validators. */
    const errorPage: ErrorPage = (request, status) => {
      if (!code?.test(String(status))) {
        request.explain?.(`the status so far, ${status}, does not match ${code?.source}`);
        return undefined;
      }
      const resolving = andThen(
        locate(request),
        (place) =>
          place && resolveLocalFile(request, place, true, { named: isConstant ? place.path : undefined, logger }),
      );
      return andThen(resolving, (resolved) => {
        if (resolved) request.explain?.(describe(resolved));
        if (resolved?.kind !== 'file') return undefined;
        const reply = localFileResponse(request, resolved);
        const { etag, 'last-modified': modified, ...headers } = reply.headers;
        return addCacheHeaders({ ...reply, status, headers });
      });
    };
    if (code && context.user && isConstant && isScriptSource(attributes.dest?.source ?? '')) {
      return scriptErrorPage(code, attributes.dest?.source ?? '', context);
    }
    if (always) return standingErrorPage(errorPage, context);
    if (code) {
      if (!context.user && code.source.includes('5') && code.test('502')) {
        const hint = 'Add always="true", and move the tag before the gateway.';
        context.warn("this page misses a gateway's 502, which ends the request", { attribute: 'code', hint });
      }
      return {
        traits: { fallback: true },
        handle: (request, status) => andThen(errorPage(request, status), (reply) => (reply ? found(reply) : next())),
      };
    }

    const extensions = attributes.extensions === undefined ? undefined : readExtensions(attributes.extensions, context);
    const serves = { ...served(attributes, context), extensions };
    const named = fallback && join(serves.folder as string, fallback);
    const resolveName: Resolve = (request, place, extension) =>
      precompressed
        ? resolvePrecompressed(request, place, { named, extension, logger })
        : resolveLocalFile(request, place, undefined, { named, extension, logger });
    const resolveFile = extensions ? withExtensions(resolveName, extensions) : resolveName;
    const serveFile = (request: Request): Awaitable<Answer> =>
      andThen(locate(request), (place) =>
        place ? andThen(resolveFile(request, place), (resolved) => serve(request, place, resolved)) : next(),
      );
    const handle = dotfiles === 'hide' ? withoutDotfiles(serveFile, serves.folder as string) : serveFile;
    const setsHeaders = attributes.cache === undefined ? undefined : ['cache-control'];
    return {
      traits: { serves, setsHeaders },
      handle: fallback === undefined ? handle : withFallback(handle, fallback, context),
    };
  },
});

/** Answers a browser's request for a page that does not exist with the file `name`, as a single-page application needs. */
function withFallback(handle: (request: Request) => Awaitable<Answer>, name: string, context: Context): typeof handle {
  if (/^\/|(^|\/)(\.\.?)?(\/|$)/.test(name)) {
    context.fail(`"fallback" names a file inside "dir", such as index.html, not "${name}"`, { attribute: 'fallback' });
  }
  const subPath = name.replaceAll('%', '%25');
  return (request) =>
    andThen(handle(request), (answer) => {
      const isMissing = answer.kind === 'next' && answer.status === undefined;
      const reads = request.method === 'GET' || request.method === 'HEAD';
      if (!isMissing || !reads || !request.accept.some(({ value, quality }) => value === 'text/html' && quality > 0))
        return answer;
      return andThen(handle(request.with({ subPath })), (second) => {
        const reply = second.kind === 'found' ? (second.response as Reply) : undefined;
        if (!reply?.source) return answer;
        addVary(reply.headers, 'Accept');
        return second;
      });
    });
}

/** That a folder cannot be read, or has gone, shows only when it is listed. */
function unreadable(error: unknown): Answer {
  if (error instanceof HttpError && error.status === 403) return next(403);
  if (error instanceof HttpError && error.status === 404) return next();
  throw error;
}

function describe(resolved: Resolved): string {
  if (resolved.kind === 'file') return `the file ${resolved.file.path}`;
  return resolved.kind === 'directory' ? `a listing of ${resolved.place.path}` : resolved.why;
}

/** Makes the function that adds what the `cache` attribute asks for to a response. */
function cacheHeaders(cache: string | undefined, context: Context): (reply: Reply) => Reply {
  if (cache === undefined) return (reply) => reply;
  const seconds = cache === 'no' ? 0 : readSeconds(cache, context);
  return (reply) => {
    reply.headers['cache-control'] = seconds === 0 ? 'no-cache' : `max-age=${seconds}`;
    if (seconds > 0) reply.headers.expires = new Date(Date.now() + seconds * 1000).toUTCString();
    return reply;
  };
}

function readSeconds(cache: string, context: Context): number {
  try {
    return Math.floor(parseDuration(cache, { max: 9_999_999_999 }));
  } catch (error) {
    const hint = 'Write a time such as "1h" or "1y", or "no". <outputfilter> sets any other Cache-Control.';
    return context.fail(`bad "cache" on <static>: ${(error as Error).message}`, { attribute: 'cache', hint });
  }
}

export default defineExtension({
  name: 'staticmod',
  description: 'serves files and lists folders',
  tags: { static: staticTag, accel },
});
