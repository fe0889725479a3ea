/**
 * Apache searches a text for a pattern, and never shows it the query. A pattern in a user's file must match the whole
 * text, which may go on with a query or start with folders.
 */
import { messageOf } from '../../../base/diagnostics/problem.js';
import { userPatterns } from '../../patterns/user-patterns.js';
import { refuse } from './parse.js';
import { type Condition, or, type Tag, tag } from './xml.js';

const TOKEN = /\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]\\])*\]|\(\?i\)|./gsu;
const QUANTIFIER = /^[*+?{]/;
const NOTHING = '[^\\s\\S]';
/** A common look-ahead. What replaces it differs only for dotfiles, which are never served. */
const OTHER_DOTFILE = /(?<=(?<!\[)\^\(?|\/\)?)\\\.\(\?!well-known\\?\/?\)/g;
const MAX_LENGTH = 1000;

export const quote = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');

export function matches(pattern: string, text: string): boolean {
  try {
    return userPatterns()(pattern).test(text);
  } catch (error) {
    return refuse(messageOf(error));
  }
}

/** The alternatives at the top of a pattern, as tokens, and the flag to write before it. */
function split(source: string): { flag: string; branches: string[][] } {
  if (source.length > MAX_LENGTH) refuse('the pattern is too long');
  const flag = source.startsWith('(?i)') ? '(?i)' : '';
  const branches: string[][] = [[]];
  let depth = 0;
  for (const token of source.slice(flag.length).replace(OTHER_DOTFILE, '\\.[^w]').match(TOKEN) ?? []) {
    if (token === '(') depth++;
    if (token === ')') depth--;
    if (token === '|' && depth === 0) branches.push([]);
    else branches.at(-1)?.push(token);
  }
  return { flag, branches };
}

/** Keeps a token from matching `stop`. */
function without(stop: string, token: string): string {
  if (token === '.') return `[^${stop}]`;
  if (/^\\[SWD]$/.test(token)) return `[^${stop}${token.toLowerCase()}]`;
  if (!token.startsWith('[^') || token.includes(stop)) return token;
  return token.endsWith('-]') ? `${token.slice(0, -2)}${stop}-]` : `${token.slice(0, -1)}${stop}]`;
}

const either = (branches: string[]): string => (branches.length > 1 ? `(?:${branches.join('|')})` : branches.join(''));

/** The pattern that matches a whole text if Apache finds `source` in it. */
export function whole(source: string): string {
  const { flag, branches } = split(source);
  const padded = branches.map((one) => `${one[0] === '^' ? '' : '.*'}${one.join('')}${one.at(-1) === '$' ? '' : '.*'}`);
  return flag + either(padded);
}

export const pathMatches = (source: string): Condition =>
  /^(\(\?i\))?\^?(\.\*|\(\.\*\)|\.\?)\$?$|^\^$/.test(source) || tag('path', { regexp: whole(source) });

/** For the part of a URL between `start` and the query, with the same groups. Undefined if a group holds a `$`. */
export function beforeQuery(source: string, start = ''): string | undefined {
  const { flag, branches } = split(source);
  const padded: string[] = [];
  for (const branch of branches) {
    const [isFirst, isLast] = [branch[0] === '^', branch.at(-1) === '$'];
    const inner = branch.slice(isFirst ? 1 : 0, isLast ? -1 : undefined);
    if (inner.includes('$') || (start && inner.includes('^'))) return undefined;
    const body = inner.map((token) => (token === '\\?' ? '%3F' : without('?', token))).join('');
    padded.push(`${isFirst ? '' : '[^?]*?'}${body}${isLast ? '' : '[^?]*'}`);
  }
  return flag + start + either(padded);
}

export const groupsIn = (pattern: string): number =>
  (pattern.match(TOKEN) ?? []).filter(
    (token, index, all) => token === '(' && (all[index + 1] !== '?' || /[P<]/.test(all[index + 2] ?? '')),
  ).length;

/** The pattern for a path whose last name Apache finds `source` in. `folders` matches what precedes that name. */
export function lastName(source: string, folders: string): string {
  const { flag, branches } = split(source);
  const padded = branches.flatMap((branch) => {
    const body = (start: string): string =>
      branch.map((token) => (token === '^' ? start : without('/', token))).join('') +
      (branch.at(-1) === '$' ? '' : '[^/]*');
    if (branch[0] === '^') return body('');
    return branch.includes('^') ? [body(''), `[^/]*${body(NOTHING)}`] : `[^/]*${body('')}`;
  });
  return flag + folders + either(padded);
}

export function globPattern(glob: string): string {
  const wildcards: Record<string, string> = { '*': '.*', '?': '.' };
  const convert = (part: string): string =>
    part.length > 2 ? part.replace(/^\[!/, '[^') : (wildcards[part] ?? quote(part.replace(/^\\/, '')));
  return `^${glob.replace(/\[[^\]]{1,100}\]|\\?./gsu, convert)}$`;
}

export const inFolder = (folder: string): Tag => tag('path', { regexp: `${quote(folder.slice(0, -1))}(/.*)?` });

/** Tests the path below `base` as Apache tests the whole path with `source`. */
export function urlMatches(source: string, base: string): Condition {
  const { flag, branches } = split(source);
  const fold = (text: string): string => (flag ? text.toLowerCase() : text);
  const tests = branches.flatMap((branch): Condition[] => {
    const isAnchored = branch[0] === '^' && branch.slice(1, 3).join('') !== '.*';
    const tokens = branch.slice(branch[0] === '^' ? 1 : 0);
    if (tokens.slice(0, 2).join('') === '.*') tokens.splice(0, tokens[2] === '?' ? 3 : 2);
    const end = tokens.findIndex(
      (token, at) => !/^(\\\W|[^\\^$.*+?()[{|])$/u.test(token) || QUANTIFIER.test(tokens[at + 1] ?? ''),
    );
    const literal = tokens.slice(0, end < 0 ? undefined : end).map((token) => token.replace(/^\\/, ''));
    const head = fold(literal.join(''));
    const rest = (from: number): Condition => pathMatches(`${flag}^${tokens.slice(from).join('')}`);
    if (isAnchored && head.startsWith(fold(base))) return [rest([...base].length)];
    if (end < 0 && (isAnchored ? fold(base).startsWith(head) : fold(base).includes(head))) return [true];
    // The match may start in `base` only where the pattern spells that part out.
    const mayStraddle = head ? fold(base).slice(0, -1).includes(head) && head !== '/' : tokens.includes('/');
    if (isAnchored || mayStraddle || matches(whole(flag + tokens.join('')), base)) {
      refuse(`the pattern must start with ^${base}`);
    }
    const overlaps = literal.flatMap((_, at) =>
      fold(base).endsWith(fold(literal.slice(0, at + 1).join(''))) ? at + 1 : [],
    );
    return [...overlaps.map(rest), pathMatches(flag + tokens.join(''))];
  });
  return or(...tests);
}
