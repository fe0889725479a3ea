import { STATUS_CODES } from 'node:http';
import { found, type HookAnswer, next, type Reply, type Request } from 'ozoned';

/** An `HttpError` brings its own `reason` header. This gives one to every other error, such as a missing file. */
export function addReason(_: Request, response: Reply): HookAnswer {
  const { status, headers } = response;
  if (status < 400 || headers.reason) return next();
  return found({ ...response, headers: { ...headers, reason: STATUS_CODES[status]?.toLowerCase() ?? 'error' } });
}
