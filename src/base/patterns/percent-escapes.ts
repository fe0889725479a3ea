import { normalizePath } from '../paths/path.js';
import { tokenize } from './tokens.js';

/** The escapes of one UTF-8 character. */
const ESCAPED_CHARACTER =
  /%(?:[0-7][\da-f]|[cd][\da-f]%[89ab][\da-f]|e[\da-f](?:%[89ab][\da-f]){2}|f[0-4](?:%[89ab][\da-f]){3})/gi;

/**
 * Rewrites a pattern so that each percent escape also matches its character as a normalised path spells it:
 * `a%20b` becomes `a(?:%20|\x20)b`. No capturing group is added. What follows a `\?` is a query, which is not decoded.
 */
export function expandEscapes(source: string): string {
  if (!source.includes('%')) return source;
  const tokens = tokenize(source);
  let result = '';
  let depth = 0;
  /** The group depth of the `\?` that starts the query, until its alternative ends. Otherwise -1. */
  let queryDepth = -1;
  for (const [index, token] of tokens.entries()) {
    if (token === '(') depth++;
    if ((token === '|' || token === ')') && depth === queryDepth) queryDepth = -1;
    if (token === ')') depth--;
    const startsQuery = (token === '\\?' || token === '[?]') && !/^[?*{]/.test(tokens[index + 1] ?? '');
    if (startsQuery && queryDepth < 0) queryDepth = depth;
    result += queryDepth < 0 ? expandToken(token) : token;
  }
  return result;
}

function expandToken(token: string): string {
  if (token.startsWith('[^')) return token;
  if (token.startsWith('[')) return either(token, token.match(ESCAPED_CHARACTER) ?? []);
  if (token.startsWith('\\Q')) {
    const closed = token.endsWith('\\E') ? token : `${token}\\E`;
    const expanded = closed.replace(ESCAPED_CHARACTER, (escapes) => `\\E${either(escapes, [escapes])}\\Q`);
    return expanded === closed ? token : expanded;
  }
  if (!/^\\?%./.test(token)) return token;
  return token.replaceAll('\\', '').replace(ESCAPED_CHARACTER, (escapes) => either(escapes, [escapes]));
}

/** Matches what is written, or any of the escaped characters. */
function either(written: string, escapedCharacters: readonly string[]): string {
  const alternatives = escapedCharacters.flatMap((escapes) => {
    // The letter keeps an escaped dot from being read as a `.` segment.
    const normal = normalizePath(`/x${escapes}`)?.slice(2);
    if (normal === undefined || normal === escapes) return [];
    return [normal.replace(/[ -~]/g, (character) => `\\x${character.charCodeAt(0).toString(16)}`)];
  });
  return alternatives.length === 0 ? written : `(?:${[written, ...alternatives].join('|')})`;
}
