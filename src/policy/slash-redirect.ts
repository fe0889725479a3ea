import type { Reply } from '../api/reply.js';
import type { Request } from '../api/request.js';
import { encodePath } from '../base/paths/path.js';

/**
 * The 301 that adds a final slash to the request's URL. It names no host, unless `<usedefaulthostname/>` is set.
 *
 * @example
 * if (resolved.kind === 'needs-slash') return found(slashRedirect(request));
 */
export function slashRedirect(request: Request): Reply {
  // The client should see the URL that it asked for, unless a rewrite dropped the slash and that would loop.
  const asked = !request.originalPath.endsWith('/');
  const path = asked ? request.originalPath : request.path;
  const query = asked ? request.originalQuery : request.query;
  const origin = request.settings.origins ? request.origin : '';
  return { status: 301, headers: { location: origin + encodePath(`${path}/${query && `?${query}`}`) } };
}
