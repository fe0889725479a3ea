/**
 * The normal form of a path: escapes decoded, repeated slashes merged, `.` and `..` resolved. `%2F`, `%25`, `%3F`,
 * `%23` and control characters stay escaped, in upper case, so each path has one spelling and each spelling one meaning.
 */

const ALREADY_NORMAL = /^(?:\/[\w~!$&'()*+,;=:@-][\w~!$&'()*+,;=:@.-]*)*\/?$/;
const STAYS_ESCAPED = /[/%?#\p{Cc}]/gu;
const UNSAFE_IN_URL = /%(?![0-9A-Fa-f]{2})|[^\w~!$&'()*+,;=:@./%?-]/gu;

/** The normal form of `path`, or `undefined` if it has a malformed escape, invalid UTF-8 or a NUL. */
export function normalizePath(path: string): string | undefined {
  if (ALREADY_NORMAL.test(path)) return path || '/';
  const segments: string[] = [];
  let endsInSlash = false;
  for (const spelling of path.split('/')) {
    const name = decode(spelling);
    if (name === undefined) return undefined;
    endsInSlash = name === '' || name === '.' || name === '..';
    if (name === '..') segments.pop();
    else if (!endsInSlash) segments.push(name.replace(STAYS_ESCAPED, encodeURIComponent));
  }
  return `/${segments.join('/')}${endsInSlash && segments.length > 0 ? '/' : ''}`;
}

/** Escapes what a URL cannot carry in a normal path or a query. Escapes that are already there stay as they are. */
export function encodePath(path: string): string {
  return path.replace(UNSAFE_IN_URL, percentEncode);
}

/**
 * The file name that a normal path spells, or `undefined` if no file can have it (a `%2F` inside a name).
 *
 * @example
 * pathToFileName('notes/100%25.txt'); // 'notes/100%.txt'
 */
export function pathToFileName(path: string): string | undefined {
  if (!path.includes('%')) return path;
  return /%2F/i.test(path) ? undefined : decode(path);
}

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
