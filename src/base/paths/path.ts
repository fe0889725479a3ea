/**
 * The normal form of a path: escapes decoded, repeated slashes merged, `.` and `..` resolved. `%2F`, `%25`, `%3F`,
 * `%23`, control characters and bytes that are not UTF-8 stay escaped, in upper case, so each path has one spelling and
 * each spelling one meaning.
 */

const ALREADY_NORMAL = /^(?:\/[\w~!$&'()*+,;=:@-][\w~!$&'()*+,;=:@.-]*)*\/?$/;
const STAYS_ESCAPED = /[/%?#\p{Cc}]/gu;
const UNSAFE_IN_URL = /%(?![0-9A-Fa-f]{2})|[^\w~!$&'()*+,;=:@./%?-]/gu;

/** The normal form of `path`, or `undefined` if it has a malformed escape or a NUL. */
export function normalizePath(path: string): string | undefined {
  if (ALREADY_NORMAL.test(path)) return path || '/';
  const segments: string[] = [];
  let endsInSlash = false;
  for (const spelling of path.split('/')) {
    const name = normalizeSegment(spelling);
    if (name === undefined) return undefined;
    endsInSlash = name === '' || name === '.' || name === '..';
    if (name === '..') segments.pop();
    else if (!endsInSlash) segments.push(name);
  }
  return `/${segments.join('/')}${endsInSlash && segments.length > 0 ? '/' : ''}`;
}

function normalizeSegment(spelling: string): string | undefined {
  const name = decode(spelling);
  if (name !== undefined) return name.replace(STAYS_ESCAPED, encodeURIComponent);
  if (/%(00|(?![0-9a-f]{2}))|[\0\p{Cs}]/iu.test(spelling)) return undefined;
  return spelling.replace(/((?:%[0-9a-f]{2})+)|[?#\p{Cc}]/giu, (text, escapes?: string) =>
    escapes ? Array.from(decodeEscapes(escapes), ([, normal]) => normal).join('') : encodeURIComponent(text),
  );
}

/** Splits a run of escapes into characters and stray bytes, each as it is spelled and in normal form. */
export function* decodeEscapes(run: string): Generator<[spelled: string, normal: string]> {
  for (let at = 0; at < run.length; ) {
    const lead = Number.parseInt(run.slice(at + 1, at + 3), 16);
    const bytes = [0xc0, 0xe0, 0xf0].filter((least) => lead >= least).length + 1;
    const character = decode(run.slice(at, at + 3 * bytes));
    const spelled = run.slice(at, at + 3 * (character === undefined ? 1 : bytes));
    yield [spelled, character?.replace(STAYS_ESCAPED, encodeURIComponent) ?? spelled.toUpperCase()];
    at += spelled.length;
  }
}

/** Escapes what a URL cannot carry in a normal path or a query. Escapes that are already there stay as they are. */
export function encodePath(path: string): string {
  return path.replace(UNSAFE_IN_URL, percentEncode);
}

/**
 * The file name that a normal path spells, or `undefined` if no file can have it (a `%2F`, or bytes that are not UTF-8).
 *
 * @example
 * pathToFileName('notes/100%25.txt'); // 'notes/100%.txt'
 */
export function pathToFileName(path: string): string | undefined {
  if (!path.includes('%')) return path;
  return /%2F/i.test(path) ? undefined : decode(path);
}

/** A file's name as a normal path spells it. */
export const escapeName = (name: string): string => name.replace(/[%?#\p{Cc}]/gu, encodeURIComponent);

/** Every byte of `text` as an escape. */
export function percentEncode(text: string): string {
  return Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&');
}

function decode(text: string): string | undefined {
  try {
    const decoded = decodeURIComponent(text);
    return /[\0\p{Cs}]/u.test(decoded) ? undefined : decoded;
  } catch {
    return undefined;
  }
}
