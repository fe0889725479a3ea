import type { Match, Pattern } from './pattern.js';

const POSIX_CLASSES: Readonly<Record<string, string>> = {
  alnum: 'A-Za-z0-9',
  alpha: 'A-Za-z',
  ascii: '\\x00-\\x7f',
  blank: ' \\t',
  cntrl: '\\x00-\\x1f\\x7f',
  digit: '0-9',
  graph: '!-~',
  lower: 'a-z',
  print: ' -~',
  punct: '!-/:-@\\[-`{-~',
  space: '\\s',
  upper: 'A-Z',
  word: '\\w',
  xdigit: '0-9A-Fa-f',
};

/** Runs a pattern with look-around or back-references on JavaScript's engine. */
export function backtrackingPattern(source: string): Pattern {
  const ignoresCase = source.startsWith('(?i)');
  const body = translate(ignoresCase ? source.slice(4) : source);
  const flags = `ds${ignoresCase ? 'i' : ''}${/\\[pP]\{/.test(body) ? 'u' : ''}`;
  const anywhere = new RegExp(body, `${flags}g`);
  const whole = new RegExp(`^(?:${body})$`, flags);
  return {
    source,
    groups: (new RegExp(`${body}|`, flags).exec('')?.length ?? 1) - 1,
    linear: false,
    test: (text) => whole.test(text),
    match: (text) => toMatch(whole.exec(text)),
    search(text, from = 0) {
      anywhere.lastIndex = from;
      return toMatch(anywhere.exec(text));
    },
  };
}

/** Rewrites the Perl spellings that JavaScript lacks, or would silently read as something else. */
function translate(source: string): string {
  const token = /\\Q(.*?)(?:\\E|$)|\\x\{(\w+)\}|\\.|\[:(\^?\w+):\]|\(\?P<|\(\?P=(\w+)\)/gs;
  return source.replace(token, (text, quoted?: string, hex?: string, posix?: string, name?: string) => {
    if (quoted !== undefined) return quoted.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
    if (hex !== undefined) return `\\u${hex.padStart(4, '0')}`;
    if (name !== undefined) return `\\k<${name}>`;
    if (text === '(?P<') return '(?<';
    if (text === '\\A') return '^';
    if (text === '\\z' || text === '\\Z') return '$';
    const members = posix === undefined ? undefined : POSIX_CLASSES[posix];
    if (members) return members;
    if (posix !== undefined || /^\\[aeghCGHKNRVX]$/.test(text)) throw new Error(`${text} is not supported`);
    return text;
  });
}

function toMatch(result: RegExpExecArray | null): Match | undefined {
  if (!result) return undefined;
  return {
    text: result.input,
    groups: Array.from(result, (group) => group ?? ''),
    starts: Array.from(result.indices ?? [], (span) => span?.[0] ?? -1),
  };
}
