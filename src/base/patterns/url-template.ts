import { encodePath, percentEncode } from '../paths/path.js';
import type { Match } from './pattern.js';
import type { RequestValue, RequestValues } from './request-values.js';
import { countParentSegments, parseWithValues, type TemplateOptions, withPlaceholders } from './template-parts.js';

export interface UrlTemplate {
  readonly source: string;
  /** The part of the URL that holds the first request value, if it has any. */
  readonly valuesFrom: 'origin' | 'path' | 'query' | undefined;
  /**
   * An escaped URL, absolute or relative. Returns `undefined` if captured text would climb with `..` or name a host
   * that the template did not leave open. Without `request`, request values stay as they are written.
   */
  expand(match?: Match, request?: RequestValues): string | undefined;
}

const ORIGIN = /^https?:\/\/[^/?]*/;
const OPEN_AUTHORITY = /^(?:[a-z][a-z0-9+.-]*:)?\/\/([^/?#]*)$/i;
const SCHEME = /^[a-z][a-z0-9+.-]*:/i;

export function urlTemplate(source: string, options: TemplateOptions): UrlTemplate {
  const parts = parseWithValues(source, options).map((part) =>
    typeof part === 'string' ? part.replace(/[^!-~]|["<>\\`]/gu, percentEncode) : part,
  );
  const parentSegments = countParentSegments(pathOf(withPlaceholders(parts)));
  const [first] = parts;
  // The next literal text after each part. Adjacent groups share the same one.
  const literals = parts.map((part) => (typeof part === 'object' && part.source === '$r(path)' ? '/' : part));
  const following = parts.map((_, index) => literals.slice(index + 1).find((part) => typeof part === 'string'));
  const namesHost = /^([a-z][a-z0-9+.-]*:|\/\/)/i.test(withPlaceholders(parts));
  const endsInQuery = source.endsWith('$r(query)');
  warnOfMisplacedValues(parts, namesHost, options);

  function expand(match?: Match, request?: RequestValues): string | undefined {
    const originLength = match ? (ORIGIN.exec(match.text)?.[0].length ?? 0) : 0;
    let url = '';
    for (const [index, part] of parts.entries()) {
      if (typeof part === 'object') {
        const longer = request ? withValue(url, part, request, following[index]) : url + part.source;
        if (longer === undefined) return undefined;
        url = longer;
        continue;
      }
      const piece =
        typeof part === 'string' ? part : match && capture(match, part, originLength, url, following[index]);
      if (piece === undefined && match) return undefined;
      url += piece ?? '';
    }
    if (endsInQuery && request?.query === '') url = url.replace(/[?&]$/, '');
    if (countParentSegments(pathOf(url)) > parentSegments) return undefined;
    const copiesOrigin = typeof first === 'number' && originLength > 0 && match?.starts[first] === 0;
    if (namesHost || copiesOrigin) return url;
    return SCHEME.test(url) ? `./${url}` : url.replace(/^\/+/, '/');
  }
  return { source, valuesFrom: placeOfFirstValue(parts), expand };
}

type Parts = ReturnType<typeof parseWithValues>;

function placeOfFirstValue(parts: Parts): UrlTemplate['valuesFrom'] {
  const index = parts.findIndex((part) => typeof part === 'object');
  if (index < 0) return undefined;
  const upToIt = withPlaceholders(parts.slice(0, index + 1));
  if (/[?#]/.test(upToIt)) return 'query';
  return OPEN_AUTHORITY.test(upToIt) || !upToIt.includes('/') ? 'origin' : 'path';
}

function warnOfMisplacedValues(parts: Parts, namesHost: boolean, { warn }: TemplateOptions): void {
  for (const [index, part] of parts.entries()) {
    if (typeof part !== 'object' || part.source === '$r(path)') continue;
    if (part.source === '$r(query)' && !/[?#]/.test(withPlaceholders(parts.slice(0, index)))) {
      warn?.({ message: '$r(query) has no question mark, so it lands in the path', hint: 'Write ?$r(query).' });
    } else if (index === 0 && !namesHost) {
      const message = `${part.source} is escaped as one name in a relative path, so it cannot give a URL or a host`;
      warn?.({ message, hint: 'Start the template with a slash or a scheme.' });
    }
  }
}

const escapeByte = (byte: string): string => `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;

/** Appends a request value, escaped for the part of the URL that `url` has reached. */
function withValue(url: string, value: RequestValue, request: RequestValues, after = ''): string | undefined {
  const text = value.read(request);
  const { source } = value;
  const escaped = text.replace(/[^\w.~-]/g, escapeByte);
  if (/[?#]/.test(url)) {
    // Right after a separator, a query keeps its structure. Anything else is one value in the new query.
    const isWhole = source === '$r(query)' && /[?&]$/.test(url);
    return url + (isWhole ? text.replace(/[^!-~]|["#<>\\`]/g, escapeByte) : escaped);
  }
  if (/^[\w+.-]*$/.test(url) && /^[\w+.-]*:/.test(after)) return /^https?$/.test(text) ? url + text : undefined;
  // Browsers read what follows `https:` or `https:/` as a host.
  if (/^https?:\/?$/i.test(url)) return undefined;
  const authority = OPEN_AUTHORITY.exec(url)?.[1];
  if (source === '$r(path)') return authority === '' ? undefined : url.replace(/\/$/, '') + text;
  if (authority === undefined) return url + escaped;
  const isWholeHost =
    (authority === '' || (source === '$r(host)' && authority.endsWith('.'))) && !/^[\w.-]/.test(after);
  if (isWholeHost) return /^([\w.-]+|\[[\da-f:.]+\])(:\d+)?$/i.test(text) ? url + text : undefined;
  const piece = inAuthority(escaped, authority, after);
  return piece === undefined ? undefined : url + piece;
}

function pathOf(url: string): string {
  return url.replace(/[?#].*/s, '');
}

/** A group's text, escaped for the part of the URL that `before` has reached. */
function capture(match: Match, group: number, originLength: number, before: string, after = ''): string | undefined {
  const text = match.groups[group] ?? '';
  const start = match.starts[group] ?? 0;
  if (text === '') return '';
  const mark = match.text.indexOf('?');
  const fromQuery = mark >= 0 && start > mark;
  const spelled = (from = 0): string => match.spelled?.(group, from) ?? encodePath(text.slice(from));
  if (/[?#]/.test(before)) {
    // A query keeps its own structure. Anything else is one value in the new query.
    return fromQuery ? spelled() : spelled().replace(/[&+=;]/g, percentEncode);
  }
  if (start < originLength)
    return text.slice(0, originLength - start) + spelled(Math.min(text.length, originLength - start));
  const escaped = fromQuery ? encodePath(text).replaceAll('?', '%3F') : spelled();
  const authority = OPEN_AUTHORITY.exec(before)?.[1];
  return authority === undefined ? escaped : inAuthority(escaped, authority, after);
}

/** Text from a path may fill a gap that the template leaves in a host's name, but never change the rest of it. */
function inAuthority(text: string, before: string, after: string): string | undefined {
  const only = (allowed: RegExp): string | undefined => (allowed.test(text) ? text : undefined);
  if (/^[\w.-]/.test(after)) return only(/^[\w.-]+$/);
  if (before === '') return only(/^[\w.-]+(:\d+)?([/?]|$)/);
  if (/[-_.:]$/.test(before)) return only(/^[\w-]+$/);
  // Digits may extend a bare name or a port, as in `backend\1/` and `host:80\1/`, but not a name with dots.
  if (after !== '' && /^\d+$/.test(text) && /^[^.]*$|:\d+$/.test(before)) return text;
  return /^[/?]/.test(text) ? text : `/${text}`;
}
