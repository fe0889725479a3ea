import { HttpError } from '../api/http-error.js';

/** The server's own refusal of a request. If the request ends with it, `why` goes into the log as one line. */
export class Refusal extends HttpError {
  readonly why: string;

  constructor(status: number, why: string, reason?: string) {
    super(status, reason);
    this.why = why;
  }
}

export const bodyTooLarge = (limit: number): Refusal =>
  new Refusal(413, `a request's body is larger than the ${limit} bytes that <maxrequestbodysize> allows`);

export const ambiguousUrl = (): Refusal =>
  new Refusal(
    400,
    'a URL is not passed on: an upstream could read its "%2F", ";" or capitals as a path that the rules keep from it',
    'the URL can be read in two ways, and one is not allowed',
  );
