export const messageOf = (error: unknown): string =>
  error instanceof Error ? error.message || ((error as NodeJS.ErrnoException).code ?? error.name) : String(error);

interface Details {
  /** Whether the same order is likely to fail again until somebody mends something. */
  readonly isRefusal?: boolean;
  /** Whether the same request may succeed within seconds. */
  readonly isTransient?: boolean;
  /** The HTTP status of the authority's answer. */
  readonly status?: number;
  /** The earliest time for another try, in milliseconds since 1970, if the authority gave one. */
  readonly retryAt?: number | undefined;
  /** The last word of the ACME error's type, such as `badNonce`. */
  readonly type?: string;
}

/** Why an order failed, in sentences that say what to mend. */
export class Failure extends Error {
  readonly details: Details;

  constructor(message: string, details: Details = {}) {
    super(message);
    this.details = details;
  }
}

export const isRefusal = (error: unknown): boolean => error instanceof Failure && error.details.isRefusal === true;

/** Long enough for a link with a signed token in it. */
const MAX_DETAIL_LENGTH = 4000;
/** Let's Encrypt reports a paused name as a rate limit, but this one never passes. */
const UNPAUSE_LINK = /https:\/\/\S*unpause/;
const UNPAUSE_ADVICE = 'Mend what made validation fail, open that link, and then send the command acmemod:retry.';

const ADVICE = new Map([
  ['caa', "Allow this authority in the domain's CAA records."],
  ['dns', "Check the name's records in the public DNS."],
  ['externalAccountRequired', 'Set "eab-kid" and "eab-key-file" to what the authority gave you.'],
  ['invalidContact', 'Correct "email".'],
  ['unsupportedContact', 'Correct "email".'],
  ['rateLimited', 'Wait for the limit to pass, and use a staging "directory" for experiments.'],
  ['rejectedIdentifier', 'Remove the name from "hostfilter", or use another "directory".'],
]);

/** The members of a JSON object; none for any other value. */
export const fieldsOf = (value: unknown): Record<string, unknown> =>
  typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : {};

/** The members of the JSON object in a text; none for any other text. */
export function parseFields(text: string | undefined): Record<string, unknown> {
  try {
    return fieldsOf(JSON.parse(text ?? 'null'));
  } catch {
    return {};
  }
}

/** Puts an ACME problem document into words. `advice` is for a type of error that has none of its own. */
export function describeProblem(problem: unknown, advice = ''): { type: string; text: string } {
  const { type: urn, detail } = fieldsOf(problem);
  const type = (typeof urn === 'string' && /\w{1,50}$/.exec(urn)?.[0]) || 'unknown';
  const said =
    typeof detail === 'string' ? detail.replace(/[\s\p{C}]+/gu, ' ').slice(0, MAX_DETAIL_LENGTH) : 'no cause was given';
  const remedy = UNPAUSE_LINK.test(said) ? UNPAUSE_ADVICE : (ADVICE.get(type) ?? advice);
  return { type, text: `${said} (${type}). ${remedy}`.trim() };
}
