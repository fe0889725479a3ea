export const messageOf = (error: unknown): string =>
  error instanceof Error ? error.message || ((error as NodeJS.ErrnoException).code ?? error.name) : String(error);

interface Details {
  /** Whether the same order is likely to fail again until somebody mends something. */
  readonly isRefusal?: boolean;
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

/** Puts an ACME problem document into words. `advice` is for a type of error that has none of its own. */
export function describeProblem(problem: unknown, advice = ''): { type: string; text: string } {
  const { type: urn, detail } = fieldsOf(problem);
  const type = (typeof urn === 'string' && /\w{1,50}$/.exec(urn)?.[0]) || 'unknown';
  const said = typeof detail === 'string' ? detail.replace(/[\s\p{C}]+/gu, ' ').slice(0, 500) : 'no cause was given';
  return { type, text: `${said} (${type}). ${ADVICE.get(type) ?? advice}`.trim() };
}
