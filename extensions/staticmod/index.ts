import {
  type Answer,
  type Awaitable,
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
import { createLocator, served } from './locator.js';
import { precompressedResponse, resolvePrecompressed } from './precompressed.js';

const NOT_ALLOWED = next(405, { headers: { allow: 'GET, HEAD' } });

const staticTag = defineTag({
  userSafe: true,
  attributes: {
    dir: {},
    regexp: { type: 'pattern' },
    dest: { type: 'file-template' },
    root: { type: 'file-template' },
    code: { type: 'pattern' },
    cache: {},
    precompressed: { type: 'boolean', default: false },
  },
  create({ attributes }, context) {
    const { code, precompressed } = attributes;
    const locate = createLocator(attributes, context);
    const addCacheHeaders = cacheHeaders(attributes.cache, context);
    const send = (reply: Reply): Answer => found(addCacheHeaders(reply));

    function serve(request: Request, place: Place, resolved: Resolved): Awaitable<Answer> {
      request.explain?.(describe(resolved));
      if (resolved.kind === 'forbidden') return next(403);
      if (resolved.kind === 'not-found' || resolved.kind === 'unlistable') return next();
      if (request.method !== 'GET' && request.method !== 'HEAD') return NOT_ALLOWED;
      if (resolved.kind === 'file' && precompressed) return precompressedResponse(request, place, resolved).then(send);
      if (resolved.kind === 'file') return send(localFileResponse(request, resolved));
      if (resolved.kind === 'directory')
        return Promise.resolve(localFileResponse(request, resolved)).then(send, unreadable);
      return found(slashRedirect(request));
    }

    /** An error page is not a representation of the requested resource, so it has no validators. */
    function errorPage(request: Request, status: number, resolved: Resolved): Answer {
      request.explain?.(describe(resolved));
      if (resolved.kind !== 'file') return next();
      const reply = localFileResponse(request, resolved);
      return send({ ...reply, status, headers: { 'content-type': reply.headers['content-type'] } });
    }

    const resolveFile = precompressed ? resolvePrecompressed : resolveLocalFile;
    return {
      traits: code ? { fallback: true } : { serves: served(attributes, context) },
      handle(request, status) {
        if (code && !code.test(String(status))) {
          request.explain?.(`the status so far, ${status}, does not match ${code.source}`);
          return next();
        }
        return andThen(locate(request), (place) => {
          if (!place) return next();
          if (code) return andThen(resolveLocalFile(request, place, true), (one) => errorPage(request, status, one));
          return andThen(resolveFile(request, place), (one) => serve(request, place, one));
        });
      },
    };
  },
});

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
  if (!/^(no|\d{1,10})$/.test(cache)) {
    context.fail(`bad "cache" on <static>: expected a number of seconds or "no", got "${cache}"`, {
      attribute: 'cache',
    });
  }
  const seconds = cache === 'no' ? 0 : Number(cache);
  return (reply) => {
    reply.headers['cache-control'] = seconds === 0 ? 'no-cache' : `max-age=${seconds}`;
    if (seconds > 0) reply.headers.expires = new Date(Date.now() + seconds * 1000).toUTCString();
    return reply;
  };
}

export default defineExtension({
  name: 'staticmod',
  description: 'serves files and lists folders',
  tags: { static: staticTag },
});
