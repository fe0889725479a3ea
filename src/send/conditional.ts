import type { IncomingHttpHeaders } from 'node:http';
import type { Headers } from '../response/reply.js';

/** Evaluates the preconditions of a GET or HEAD in the order of RFC 9110, section 13.2.2. */
export function precondition(asked: IncomingHttpHeaders, given: Headers): 304 | 412 | undefined {
  const ifMatch = asked['if-match'];
  const ifNoneMatch = asked['if-none-match'];
  if (ifMatch !== undefined) {
    if (!listed(ifMatch, given.etag, strongMatch)) return 412;
  } else if (changedSince(asked['if-unmodified-since'], given) === true) return 412;
  if (ifNoneMatch !== undefined) return listed(ifNoneMatch, given.etag, weakMatch) ? 304 : undefined;
  return changedSince(asked['if-modified-since'], given) === false ? 304 : undefined;
}

/** Whether the client's part of the body, if `If-Range` says that it has one, is of this version. */
export function rangeApplies(asked: IncomingHttpHeaders, given: Headers): boolean {
  const condition = asked['if-range'];
  if (typeof condition !== 'string') return true;
  if (/^(W\/)?"/.test(condition)) return typeof given.etag === 'string' && strongMatch(condition, given.etag);
  return parseDate(condition) === parseDate(given['last-modified']);
}

const strongMatch = (a: string, b: string): boolean => a === b && !a.startsWith('W/');
const weakMatch = (a: string, b: string): boolean => a.replace(/^W\//, '') === b.replace(/^W\//, '');

function listed(list: string, etag: Headers[string], matches: (a: string, b: string) => boolean): boolean {
  if (list === '*') return true;
  return typeof etag === 'string' && (list.match(/(W\/)?"[^"]*"/g) ?? []).some((tag) => matches(tag, etag));
}

/** `undefined` if either date is missing or invalid. */
function changedSince(date: string | undefined, given: Headers): boolean | undefined {
  if (date === undefined) return undefined;
  const difference = parseDate(given['last-modified']) - parseDate(date);
  return Number.isNaN(difference) ? undefined : difference > 0;
}

/** `Date.parse` alone would also read "1" as a date, and the oldest of HTTP's three formats as local time. */
function parseDate(text: Headers[string]): number {
  if (typeof text !== 'string' || !/^[A-Z][a-z]{2,8},? .* \d\d:\d\d:\d\d (GMT|\d{4})$/.test(text)) return Number.NaN;
  return Date.parse(text.endsWith('GMT') ? text : `${text} GMT`);
}
