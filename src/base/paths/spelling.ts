/** The path as the client spelled it, beside the normal form that rules see. */
import { decodeEscapes, encodePath, percentEncode } from './path.js';

const DOT_SEGMENT = /(^|\/)(\.|%2e){1,2}(\/|$)/i;
/** Many URL parsers take a backslash for a slash. */
const NOT_SENDABLE = /[^!-~]|\\/gu;

/** The spelling to pass on for a path that has this normal form. One with dot segments is passed on normalised. */
export function sendablePath(spelled: string, normal: string): string {
  if (spelled === normal && /^[\w/.~-]*$/.test(spelled)) return spelled;
  if (!spelled.startsWith('/') || DOT_SEGMENT.test(spelled)) return encodePath(normal);
  return spelled.replace(NOT_SENDABLE, percentEncode);
}

/** For each UTF-16 unit of a sendable path's normal form, the text that spells it. Repeated slashes spell one. */
export function spellingsOf(sendable: string): string[] {
  const spellings: string[] = [];
  for (const [token] of sendable.matchAll(/\/+|(?:%[0-9a-f]{2})+|./gi)) {
    if (!token.startsWith('%')) {
      spellings.push(token);
      continue;
    }
    for (const [spelled, normal] of decodeEscapes(token)) {
      if (normal.startsWith('%')) spellings.push(...spelled);
      else spellings.push(spelled, ...Array<string>(normal.length - 1).fill(''));
    }
  }
  return spellings;
}
