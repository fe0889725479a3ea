import { type Headers, isStatus } from './reply.js';

/** An error status for the client, with the details that the error page may show. */
export interface Failure {
  readonly status: number;
  /** Such as `allow` or `www-authenticate`. */
  readonly headers?: Headers | undefined;
  /** Public: shown on the error page and in a `reason` header. */
  readonly reason?: string | undefined;
}

/**
 * Thrown from a step, ends the request with its status instead of 500. Only its `cause` is logged: an exception with
 * its stack, or a string as one line, which suits a failure that is not the code's fault.
 *
 * @example
 * throw new HttpError(400, 'the "domain" parameter is missing');
 * throw new HttpError(502, undefined, { cause: 'the database is down' });
 */
export class HttpError extends Error implements Failure {
  override readonly name = 'HttpError';
  readonly status: number;
  readonly reason: string | undefined;
  readonly headers: Headers | undefined;

  constructor(status: number, reason?: string, options: { headers?: Headers; cause?: unknown } = {}) {
    super(reason ?? `HTTP status ${status}`, options);
    this.status = status;
    this.reason = reason;
    this.headers = options.headers;
  }
}

/** Also recognises the class from another installed copy of this package. */
export function isHttpError(error: unknown): error is HttpError {
  return error instanceof Error && error.name === 'HttpError' && 'status' in error && isStatus(error.status);
}
