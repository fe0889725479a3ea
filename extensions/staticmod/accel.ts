import { Readable } from 'node:stream';
import {
  type Answer,
  type Awaitable,
  andThen,
  type Context,
  defineTag,
  found,
  type Headers,
  localFileResponse,
  next,
  type Reply,
  type Request,
  resolveLocalFile,
  type Step,
  stopAll,
} from 'ozoned';
import { placesIn } from './locator.js';

const HEADER = 'x-accel-redirect';

/** The gateway's headers that are about its own body or status, or are addressed to this server. */
const DROPPED =
  /^(content-(length|encoding|range|digest|md5)|(repr-)?digest|etag|last-modified|location|trailer|x-accel-.*)$/;

/** The paths of the tags so far, by the place where they stand. */
const earlierPaths = (): Map<string, string[]> => new Map();

export const accel = defineTag({
  yields: true,
  description: "After a gateway, sends the file that the response's `X-Accel-Redirect` header names.",
  attributes: {
    path: { description: "The start of the header's value that stands for `dir`, whichever site the tag is in." },
    dir: { description: 'The folder in which the rest of the value is looked up.' },
    pass: {
      type: 'boolean',
      default: false,
      description: 'In place of `path` and `dir`, passes the header on to a server in front, such as nginx.',
    },
  },
  children: {},
  create({ attributes: { path, dir, pass } }, context): Step {
    if (pass && path === undefined && dir === undefined) return { filter: passOn };
    if (pass || path === undefined || dir === undefined) {
      const hint = 'Write <accel path="/internal" dir="files"/>, or <accel pass="true"/> behind nginx.';
      return context.fail('<accel> needs either "path" and "dir", or "pass" alone', { hint });
    }
    const prefix = readPrefix(path, context);
    const placeOf = placesIn(dir, context);
    const { logger } = context;

    function filter(request: Request, response: Reply): Awaitable<Answer> {
      const value = response.headers[HEADER];
      if (value === undefined || response.upgrade) return next();
      const named = pathNamedBy([value].flat()[0] ?? '');
      if (!named.startsWith(prefix)) return next();
      // Reading it to its end frees the upstream's connection, or the script, while the file is sent.
      if (response.body instanceof Readable) response.body.resume();
      const place = placeOf(named.slice(prefix.length));
      return andThen(resolveLocalFile(request, place, false), (resolved) => {
        if (resolved.kind === 'file') {
          limitRate(request, response.headers);
          return found(withHeadersOf(response, localFileResponse(request, resolved)));
        }
        const why = resolved.kind === 'directory' ? `${place.path} is a directory` : resolved.why;
        logger.warn(
          { host: request.host, path: request.path },
          `<accel> cannot send what X-Accel-Redirect names: ${why}`,
        );
        const headers = { 'set-cookie': response.headers['set-cookie'] };
        return stopAll(resolved.kind === 'forbidden' ? 403 : 404, { headers });
      });
    }
    return { filter };
  },
});

/** The server removes the header only from a relayed response, so this one becomes the configuration's own. */
function passOn(_: Request, response: Reply): Answer {
  return response.headers[HEADER] === undefined ? next() : found({ ...response, relayed: false });
}

/** `path` with a slash at each end. */
function readPrefix(path: string, context: Context): string {
  const blame = { attribute: 'path' };
  if (/^[@~^]|[*?\\]/.test(path)) {
    context.fail(`"path" is the plain start of a path, such as /internal, not "${path}"`, blame);
  }
  const prefix = pathNamedBy(`${Buffer.from(path).toString('latin1')}/`);
  const paths = context.shared(earlierPaths);
  const place = [context.host.filter, context.sitePath, ...context.ancestors].join(' ');
  const earlier = paths.get(place) ?? [];
  const wider = earlier.find((other) => other !== prefix && prefix.startsWith(other));
  if (wider) {
    const hint = 'Write the longer path first.';
    context.warn(`the earlier <accel> for ${wider} also takes all of ${prefix}`, { ...blame, hint });
  }
  paths.set(place, [...earlier, prefix]);
  return prefix;
}

/** Reads the value, which has a character for each byte, as nginx does: without its query, and with its escapes decoded. */
function pathNamedBy(value: string): string {
  const [path = ''] = value.split('?', 1);
  const bytes = path.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  return `/${Buffer.from(bytes, 'latin1')}`.replace(/\/(\.?\/)+/g, '/');
}

function withHeadersOf({ headers }: Reply, file: Reply): Reply {
  // An empty Content-Type is how some frameworks leave the type to the server.
  const kept = Object.entries(headers).filter(([name, value]) => value && !DROPPED.test(name));
  return { ...file, headers: { ...file.headers, ...Object.fromEntries(kept) } };
}

function limitRate({ locals }: Request, headers: Headers): void {
  const rate = String(headers['x-accel-limit-rate']);
  if (!/^(\d+|off)$/.test(rate)) return;
  locals.bandwidthLimit = { ...(locals.bandwidthLimit as object | undefined), rate: Number(rate) || 0 };
}
