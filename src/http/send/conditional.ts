import type { IncomingHttpHeaders } from 'node:http';
import { parseHttpDate } from '../../api/http-date.js';
import type { Headers } from '../../api/reply.js';

/** Evaluates the preconditions of a GET or HEAD in the order of RFC 9110, section 13.2.2. */
export function precondition(asked: IncomingHttpHeaders, given: Headers): 304 | 412 | undefined {
  const ifMatch = asked['if-match'];
  const ifNoneMatch = asked['if-none-match'];
  if (ifMatch !== undefined) {
    if (!listed(ifMatch, given.etag, strongMatch)) return 412;
  } else if (changedSince(asked['if-unmodified-since'], given['last-modified']) === true) return 412;
  if (ifNoneMatch !== undefined) return listed(ifNoneMatch, given.etag, weakMatch) ? 304 : undefined;
  // A cached response without `Last-Modified` is compared by its `Date` (RFC 9111, section 4.3.2).
  const modified = given['last-modified'] ?? (given.age === undefined ? undefined : given.date);
  return changedSince(asked['if-modified-since'], modified) === false ? 304 : undefined;
}

/** Whether the client's part of the body, if `If-Range` says that it has one, is of this version. */
export function rangeApplies(asked: IncomingHttpHeaders, given: Headers): boolean {
  const condition = asked['if-range'];
  if (typeof condition !== 'string') return true;
  if (/^(W\/)?"/.test(condition)) return typeof given.etag === 'string' && strongMatch(condition, given.etag);
  return parseHttpDate(condition) === parseHttpDate(given['last-modified']);
}

const strongMatch = (a: string, b: string): boolean => a === b && !a.startsWith('W/');
const weakMatch = (a: string, b: string): boolean => a.replace(/^W\//, '') === b.replace(/^W\//, '');

function listed(list: string, etag: Headers[string], matches: (a: string, b: string) => boolean): boolean {
  if (list === '*') return true;
  return typeof etag === 'string' && (list.match(/(W\/)?"[^"]*"/g) ?? []).some((tag) => matches(tag, etag));
}

/** `undefined` if either date is missing or invalid. */
function changedSince(date: string | undefined, modified: Headers[string]): boolean | undefined {
  if (date === undefined) return undefined;
  const difference = parseHttpDate(modified) - parseHttpDate(date);
  return Number.isNaN(difference) ? undefined : difference > 0;
}
