import type { Headers, Request } from 'ozoned';

/** Arguments by the directive's name in lower case. A directive without an argument has the empty string. */
export type Directives = ReadonlyMap<string, string>;

const NONE: Directives = new Map();
const MAX_SECONDS = 2 ** 31;

/** The items of a header that is a list of tokens, in lower case. */
export function listOf(header: Headers[string]): string[] {
  if (header === undefined) return [];
  return String(header)
    .toLowerCase()
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean);
}

/** Reads delta-seconds (RFC 9111, section 1.2.2). */
export const secondsOf = (text: string | undefined): number | undefined =>
  text !== undefined && /^\d+$/.test(text) ? Math.min(Number(text), MAX_SECONDS) : undefined;

/** Reads `Cache-Control`. Of a repeated directive, the first counts. */
export function parseDirectives(header: Headers[string]): Directives {
  if (header === undefined) return NONE;
  const directives = new Map<string, string>();
  // A quote that is never closed quotes nothing, so that it cannot hide a `private`.
  for (const [item] of String(header).matchAll(/(?:[^,"]|(?<==)"(?:[^"\\]|\\.)*"|")+/g)) {
    const [, name = '', rest = ''] = /^([^=;\s]*)(.*)$/s.exec(item.trim()) ?? [];
    const argument = rest.startsWith('=') ? rest.slice(1).replace(/^"(.*)"$/, '$1') : rest;
    if (!directives.has(name.toLowerCase())) directives.set(name.toLowerCase(), argument);
  }
  return directives;
}

export function requestDirectives({ headers }: Request): Directives {
  const directives = parseDirectives(headers['cache-control']);
  return listOf(headers.pragma).includes('no-cache') ? new Map(directives).set('no-cache', '') : directives;
}

// The grammar of a Structured Fields dictionary (RFC 8941, section 3.2).
const KEY = '[a-z*][a-z0-9_.*-]*';
const BARE_ITEM = `(?:-?\\d{1,12}\\.\\d{1,3}|-?\\d{1,15}|"(?:[ !#-[\\]-~]|\\\\["\\\\])*"|[A-Za-z*][\\w!#$%&'*+.^\`|~:/-]*|:[A-Za-z0-9+/=]*:|\\?[01])`;
const PARAMETERS = `(?:; *${KEY}(?:=${BARE_ITEM})?)*`;
const INNER_LIST = `\\( *(?:${BARE_ITEM}${PARAMETERS}(?: +|(?=\\))))*\\)`;
const MEMBER = new RegExp(`(${KEY})(?:=(${BARE_ITEM}|${INNER_LIST}))?${PARAMETERS}(?:[ \\t]*,[ \\t]*(?!$)|$)`, 'gy');

/** Reads `CDN-Cache-Control` (RFC 9213, section 2.2). An empty or invalid field counts as absent. */
export function parseTargeted(header: Headers[string]): Directives | undefined {
  if (header === undefined) return undefined;
  const text = String(header).trim();
  const directives = new Map<string, string>();
  let read = 0;
  for (const [member, name = '', value = ''] of text.matchAll(MEMBER)) {
    read += member.length;
    if (value === '?0') directives.delete(name);
    else directives.set(name, value);
  }
  return read > 0 && read === text.length ? directives : undefined;
}
