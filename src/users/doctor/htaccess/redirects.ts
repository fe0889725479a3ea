import { normalizePath } from '../../../base/paths/path.js';
import type { Folder, Line } from './folder.js';
import { type Directive, refuse } from './parse.js';
import { beforeQuery, groupsIn, quote, urlMatches } from './patterns.js';
import { type Condition, type Tag, tag, when } from './xml.js';

const STATUSES: Record<string, string> = { permanent: '301', temp: '302', seeother: '303', gone: '410' };

export const isRedirect = ({ name }: Directive): boolean => /^redirect(match|permanent|temp)?$/.test(name);

export const statusOf = (word: string): string => (Object.hasOwn(STATUSES, word) && STATUSES[word]) || word;

/** Whether a `Redirect` or a `RewriteRule` answers with an error. */
export function refusesVisitors(line: Directive): boolean {
  if (isRedirect(line)) return /^[45]\d\d$/.test(statusOf(line.args[0]?.toLowerCase() ?? ''));
  const flags = line.args.slice(2).join('');
  return line.name === 'rewriterule' && /[[,](f|forbidden|g|gone|r(edirect)?=([45]\d\d|gone))[,\]]/i.test(flags);
}

export function addRefusal(folder: Folder, source: Directive, condition: Condition, status: string): void {
  const step = status === '404' || status === '410' ? '404' : '403';
  if (step !== status) folder.remark(source, `its translation answers ${step} in place of ${status}`);
  folder.add('access', source, when(condition, tag(step === '404' ? 'notfound' : 'forbidden')));
}

export const redirectTag = (attributes: Tag['attributes'], status: string): Tag =>
  tag('redirect', { ...attributes, ...(status !== '301' && { status }) });

/** Refuses a text that would mean more as a template than it does to Apache. */
export const plain = (text: string): string =>
  /\\\d|\$[ruh]\(/.test(text) ? refuse('its text would be taken for a template') : text;

/** Replaces `$1` by `\1`. */
export const withGroups = (text: string): string =>
  plain(text).replace(/\\(.)|\$(\d)/g, (_, literal, group) => literal ?? `\\${group}`);

/** Extends a pattern for a path to any query, which Apache keeps unless `target` has its own. */
export function keepingQuery(pattern: string, target: string): [pattern: string, target: string] {
  if (target.includes('\\0')) refuse('$0 has no translation');
  if (target.includes('?')) return [`${pattern}(?:\\?.*)?`, target.replace(/\?$/, '')];
  return [`${pattern}(\\?.*)?`, target.replace(/#|$/, (end) => nextGroup(pattern) + end)];
}

export function nextGroup(pattern: string): string {
  const group = groupsIn(pattern) + 1;
  return group > 9 ? refuse('it has too many groups') : `\\${group}`;
}

export function translateRedirect(line: Line, folder: Folder): void {
  if (line.files) refuse('it stands in a <Files>');
  const given = statusOf(line.args[0]?.toLowerCase() ?? '');
  const hasStatus = /^\d{3}$/.test(given);
  const status = hasStatus ? given : line.name === 'redirectpermanent' ? '301' : '302';
  const [from = refuse('it names no URL'), to] = line.args.slice(hasStatus ? 1 : 0);
  const base = folder.prefix + folder.path;
  const isMatch = line.name === 'redirectmatch';
  if (status >= '400') {
    addRefusal(folder, line, isMatch ? urlMatches(from, base) : startsWith(from, base), status);
  } else {
    const attributes = (isMatch ? byPattern : byPrefix)(from, to ?? refuse('it names no target'), base);
    folder.add('redirects', line, [redirectTag(attributes, status)]);
  }
}

function byPattern(from: string, to: string): Tag['attributes'] {
  const pattern = beforeQuery(from, 'https?://[^/]+') ?? refuse('its pattern has ^ or $ inside a group');
  const [fullurl, dest] = keepingQuery(pattern, withGroups(to));
  return { fullurl, dest };
}

function byPrefix(from: string, to: string, base: string): Tag['attributes'] {
  const { start, isOpen, between } = prefixBelow(from, base);
  const target = `${plain(to)}${between}\\1`;
  if (!/[?#]/.test(target)) return { suburl: start + (isOpen ? '(.*)' : '([/?].*)?'), dest: target };
  const [suburl, dest] = keepingQuery(start + (isOpen ? '([^?]*)' : '(/[^?]*)?'), target);
  return { suburl, dest };
}

function startsWith(from: string, base: string): Condition {
  const { start, isOpen } = prefixBelow(from, base);
  return start === '' || tag('path', { regexp: start + (isOpen ? '.*' : '(/.*)?') });
}

/**
 * A `Redirect` matches whole names. `start` is the pattern for its part below `base`, and `isOpen` says that a new name
 * starts there. If it ends above `base`, `between` is the rest of that.
 */
function prefixBelow(from: string, base: string): { start: string; isOpen: boolean; between: string } {
  const path = (from.startsWith('/') && normalizePath(encodeURI(from))) || refuse('it names no path');
  const isOpen = path.endsWith('/');
  if (base.startsWith(isOpen ? path : `${path}/`)) return { start: '', isOpen: true, between: base.slice(path.length) };
  if (!path.startsWith(base)) refuse(`it names no URL below ${base}`);
  return { start: quote(path.slice(base.length)), isOpen, between: '' };
}
