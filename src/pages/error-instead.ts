import type { Headers, Reply } from '../response/reply.js';
import { errorPage } from './error-page.js';

const ABOUT_THE_BODY = /^(content-(?!security-policy).*|etag|last-modified|cache-control|expires|(repr-)?digest)$/;

/** An error page in place of a finished response. What filters and hooks added, such as HSTS or CORS, still holds. */
export function errorInstead({ headers }: Reply, status: number, more?: Headers): Reply {
  const lasting = Object.entries(headers).filter(([name]) => !ABOUT_THE_BODY.test(name));
  return errorPage({ status, headers: { ...Object.fromEntries(lasting), ...more } });
}
