import { compilePattern } from './compile-pattern.js';
import type { Pattern } from './pattern.js';
import { tokenize } from './tokens.js';

/** Capitals in these belong to the syntax, or to a class, by which a pattern tells cases apart on purpose. */
const SYNTAX = /\(\?(P?<\w+>|P=\w+|[a-zA-Z-]+)|\\[pPx](\{[^}]*\}|\w)|\\k<\w+>/g;

const twins = new WeakMap<Pattern, Pattern>();

/** The pattern with its literal letters in lower case: the same object if they are already. */
export function lowerCased(pattern: Pattern): Pattern {
  let twin = twins.get(pattern);
  if (!twin) {
    const source = lowerLiterals(pattern.source);
    twin = source === pattern.source ? pattern : compilePattern(source);
    twins.set(pattern, twin);
  }
  return twin;
}

function lowerLiterals(source: string): string {
  const masked = source.replace(SYNTAX, (text) => '_'.repeat(text.length));
  let end = 0;
  const lowered = tokenize(source).map((token) => {
    end += token.length;
    const isLiteral = token.length === 1 && masked[end - 1] === token;
    return isLiteral ? token.toLowerCase() : token.replace(/(?<=^\\Q).*?(?=\\E$|$)/s, (text) => text.toLowerCase());
  });
  return lowered.join('');
}
