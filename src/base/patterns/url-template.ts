import { encodePath, percentEncode } from '../paths/path.js';
import type { Match } from './pattern.js';
import { countParentSegments, parsePlainTemplate, type TemplateOptions, withPlaceholders } from './template-parts.js';

export interface UrlTemplate {
  readonly source: string;
  /**
   * An escaped URL, absolute or relative. Returns `undefined` if captured text would climb with `..` or name a host
   * that the template did not leave open.
   */
  expand(match?: Match): string | undefined;
}

const ORIGIN = /^https?:\/\/[^/?]*/;
const OPEN_AUTHORITY = /^(?:[a-z][a-z0-9+.-]*:)?\/\/([^/?#]*)$/i;
const SCHEME = /^[a-z][a-z0-9+.-]*:/i;

export function urlTemplate(source: string, options: TemplateOptions): UrlTemplate {
  const parts = parsePlainTemplate(source, options).map((part) =>
    typeof part === 'string' ? part.replace(/[^!-~]|["<>\\`]/gu, percentEncode) : part,
  );
  const parentSegments = countParentSegments(pathOf(withPlaceholders(parts)));
  const [first] = parts;
  // The next literal text after each part. Adjacent groups share the same one.
  const following = parts.map((_, index) => parts.slice(index + 1).find((part) => typeof part === 'string'));
  const namesHost = /^([a-z][a-z0-9+.-]*:|\/\/)/i.test(withPlaceholders(parts));

  function expand(match?: Match): string | undefined {
    const originLength = match ? (ORIGIN.exec(match.text)?.[0].length ?? 0) : 0;
    let url = '';
    for (const [index, part] of parts.entries()) {
      const piece =
        typeof part === 'string' ? part : match && capture(match, part, originLength, url, following[index]);
      if (piece === undefined && match) return undefined;
      url += piece ?? '';
    }
    if (countParentSegments(pathOf(url)) > parentSegments) return undefined;
    const copiesOrigin = typeof first === 'number' && originLength > 0 && match?.starts[first] === 0;
    if (namesHost || copiesOrigin) return url;
    return SCHEME.test(url) ? `./${url}` : url.replace(/^\/+/, '/');
  }
  return { source, expand };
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
