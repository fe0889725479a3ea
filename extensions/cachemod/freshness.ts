/** How old a stored response is, and when it may be used (RFC 9111, section 4.2, and RFC 5861). Spans are in seconds. */
import type { Headers } from 'ozoned';
import { parseHttpDate } from 'ozoned/toolkit';
import { type Directives, secondsOf } from './directives.js';

export interface Freshness {
  /** When its age was 0, in milliseconds since 1970. */
  readonly generatedAt: number;
  readonly lifetime: number;
  /** False if a directive demands revalidation once it is stale. */
  readonly mayServeStale: boolean;
  readonly staleWhileRevalidate: number;
  readonly staleIfError: number | undefined;
}

const ERRORS = new Set([500, 502, 503, 504]);

export const ageOf = ({ generatedAt }: Freshness): number => Math.max(0, Date.now() - generatedAt) / 1000;

/** Zero or less once it is stale. */
export const timeToLive = (freshness: Freshness): number => freshness.lifetime - ageOf(freshness);

/** Of several values the first counts, and an invalid one is ignored (RFC 9111, section 5.1). */
export const statedAge = ({ age }: Headers): number => secondsOf(String(age).split(',', 1)[0]?.trim()) ?? 0;

/** The age of a response that has just arrived (RFC 9111, section 4.2.3). */
export function initialAge(headers: Headers, requestedAt: number): number {
  const now = Date.now();
  const apparent = Math.floor((now - parseHttpDate(headers.date)) / 1000) || 0;
  return Math.max(apparent, statedAge(headers) + Math.max(0, now - requestedAt) / 1000);
}

/** Whether a response may answer a request with these directives, without revalidation. */
export function satisfies(freshness: Freshness, asked: Directives): boolean {
  if (!isYoungEnough(freshness, asked)) return false;
  const left = timeToLive(freshness);
  if (left > 0) return true;
  const maxStale = asked.get('max-stale');
  return freshness.mayServeStale && (maxStale === '' || -left < (secondsOf(maxStale) ?? 0));
}

export function mayServeWhileRevalidating(freshness: Freshness, asked: Directives): boolean {
  // A client that sends `max-age` wants nothing stale, beyond its own `max-stale`.
  if (!freshness.mayServeStale || asked.has('max-age') || !isYoungEnough(freshness, asked)) return false;
  return -timeToLive(freshness) < freshness.staleWhileRevalidate;
}

/** `unreachable` means that the origin gave no response. That needs no `stale-if-error`, but is limited by one. */
export function mayServeOnError(
  freshness: Freshness,
  asked: Directives,
  status: number,
  unreachable: boolean,
): boolean {
  if (!ERRORS.has(status) || !freshness.mayServeStale) return false;
  const stale = -timeToLive(freshness);
  const clientsLimit = secondsOf(asked.get('stale-if-error'));
  if (clientsLimit !== undefined) return stale < clientsLimit;
  if (asked.has('no-cache')) return false;
  return freshness.staleIfError === undefined ? unreachable : stale < freshness.staleIfError;
}

function isYoungEnough(freshness: Freshness, asked: Directives): boolean {
  if (asked.has('no-cache')) return false;
  const maxAge = secondsOf(asked.get('max-age'));
  const minFresh = secondsOf(asked.get('min-fresh'));
  if (maxAge !== undefined && ageOf(freshness) >= maxAge) return false;
  return minFresh === undefined || timeToLive(freshness) >= minFresh;
}
