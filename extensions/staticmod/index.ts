import {
  type Answer,
  type Awaitable,
  andThen,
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
import { cacheHeaders } from './cache-headers.js';
import { createLocator, served } from './locator.js';
import { precompressedResponse, resolveWithTwin } from './precompressed.js';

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

    function page(request: Request, place: Place, resolved: Resolved): Awaitable<Answer> {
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

    /** A page for an error is no version of what was asked for, so it has no validators. */
    function errorPage(request: Request, status: number, resolved: Resolved): Answer {
      request.explain?.(describe(resolved));
      if (resolved.kind !== 'file') return next();
      const reply = localFileResponse(request, resolved);
      return send({ ...reply, status, headers: { 'content-type': reply.headers['content-type'] } });
    }

    const resolveFile = precompressed ? resolveWithTwin : resolveLocalFile;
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
          return andThen(resolveFile(request, place), (one) => page(request, place, one));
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

export default defineExtension({
  name: 'staticmod',
  description: 'serves files and lists folders',
  tags: { static: staticTag },
});
