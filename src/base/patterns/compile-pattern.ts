import { RE2JS, RE2JSSyntaxException } from 're2js';
import { backtrackingPattern } from './backtracking.js';
import type { Match, Pattern } from './pattern.js';
import { expandEscapes } from './percent-escapes.js';

const NEEDS_BACKTRACKING = /\(\?<?[=!]|\\[1-9]|\(\?P=|\\k</;

/** Compiles a pattern of the main configuration, on the backtracking engine only if it cannot run otherwise. */
export function compilePattern(source: string): Pattern {
  return withEscapes(compileVerbatim(source), compileVerbatim);
}

/** Paths are decoded before rules see them, so a pattern's percent escapes must match what they stand for. */
export function withEscapes(verbatim: Pattern, compile: (source: string) => Pattern): Pattern {
  const source = expandEscapes(verbatim.source);
  if (source === verbatim.source) return verbatim;
  const expanded = compile(source);
  // Read verbatim, `(?!a%20b).*` would match the very path that it excludes.
  const excludes = !verbatim.linear && /\(\?<?!/.test(source);
  if (excludes) return { ...verbatim, verbatim, test: expanded.test, match: expanded.match };
  return {
    ...verbatim,
    verbatim,
    async ready() {
      await verbatim.ready?.();
      await expanded.ready?.();
    },
    test: (text) => verbatim.test(text) || expanded.test(text),
    match: (text) => verbatim.match(text) ?? expanded.match(text),
  };
}

function compileVerbatim(source: string): Pattern {
  try {
    return linearPattern(compileLinear(source));
  } catch (error) {
    if (NEEDS_BACKTRACKING.test(source)) return backtrackingPattern(source);
    throw error;
  }
}

export function compileLinear(source: string): RE2JS {
  try {
    // A file name may hold a line break, which must not carry it past a rule with `.*`.
    return RE2JS.compile(source, RE2JS.DOTALL);
  } catch (error) {
    if (!(error instanceof RE2JSSyntaxException)) throw error;
    if (NEEDS_BACKTRACKING.test(source)) throw new Error('look-around and back-references are not available here');
    throw new Error(`${error.getDescription()} in the pattern "${source.slice(0, 200)}"`);
  }
}

/** The literal text that every match starts with. Most rules fail on it, and `startsWith` is far cheaper than RE2. */
export function literalPrefix(compiled: RE2JS): string {
  return compiled.re2().prefix;
}

export function linearPattern(compiled: RE2JS): Pattern {
  const groups = compiled.groupCount();
  const prefix = literalPrefix(compiled);
  const read = (text: string, matcher: ReturnType<RE2JS['matcher']>): Match => {
    const match = { text, groups: [] as string[], starts: [] as number[] };
    for (let group = 0; group <= groups && group <= 9; group++) {
      match.groups.push(matcher.group(group) ?? '');
      match.starts.push(matcher.start(group));
    }
    return match;
  };
  return {
    source: compiled.pattern(),
    groups,
    linear: true,
    test: (text) => text.startsWith(prefix) && compiled.testExact(text),
    match(text) {
      if (!text.startsWith(prefix)) return undefined;
      const matcher = compiled.matcher(text);
      return matcher.matches() ? read(text, matcher) : undefined;
    },
    search(text, from = 0) {
      const matcher = compiled.matcher(text);
      return from <= text.length && matcher.find(from) ? read(text, matcher) : undefined;
    },
  };
}
