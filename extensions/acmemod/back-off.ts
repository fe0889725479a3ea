import { Failure, messageOf, parseFields } from './failure.js';

/** The failed orders for one name under one configuration. It is kept in the store, so it outlasts a reload. */
export interface BackOff {
  readonly failures: number;
  /** How many of them were refusals, and how many outages came after the last refusal. Each sets its own kind's delay. */
  readonly refusals: number;
  readonly outages: number;
  /** The time of the next try, in milliseconds since 1970. */
  readonly until: number;
  readonly cause: string;
}

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
/** Authorities limit failed validations to a few an hour, so a refusal waits much longer than an outage. */
const REFUSAL = { first: 10 * MINUTE, longest: 6 * HOUR };
const OUTAGE = { first: 5000, longest: HOUR };
const LONGEST_RETRY_AFTER = 7 * 24 * HOUR;

/** Exponential back-off with jitter, or the authority's `Retry-After` if that is later. */
export function nextBackOff(last: BackOff | undefined, error: unknown, now = Date.now()): BackOff {
  const { isRefusal = false, retryAt = 0 } = error instanceof Failure ? error.details : {};
  const { first, longest } = isRefusal ? REFUSAL : OUTAGE;
  const { failures = 0, refusals = 0, outages = 0 } = last ?? {};
  const earlier = isRefusal ? refusals : outages;
  const own = Math.min(first * 2 ** earlier, longest) * (1 + Math.random() / 5);
  const wait = Math.max(own, Math.min(retryAt - now, LONGEST_RETRY_AFTER));
  const counts = isRefusal ? { refusals: refusals + 1, outages: 0 } : { refusals, outages: outages + 1 };
  return { failures: failures + 1, ...counts, until: Math.ceil(now + wait), cause: messageOf(error) };
}

/** How long the store keeps a record: past `until`, so that the next failure waits longer. */
export const secondsToKeep = ({ until }: BackOff): number => Math.ceil((until - Date.now() + 24 * HOUR) / 1000);

/** Returns `undefined` for anything but a whole record. */
export function parseBackOff(text: string | undefined): BackOff | undefined {
  const { failures, refusals, outages, until, cause } = parseFields(text);
  if (typeof failures !== 'number' || typeof until !== 'number' || typeof cause !== 'string') return undefined;
  // Version 1 has neither count.
  return { failures, refusals: Number(refusals) || 0, outages: Number(outages) || 0, until, cause };
}
