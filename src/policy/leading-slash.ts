import type { Blame, SetupContext } from '../api/context.js';
import type { Pattern } from '../base/patterns/pattern.js';
import { tokenize } from '../base/patterns/tokens.js';

/**
 * Warns of a pattern that needs a slash at the start of the text. The path below a site has none, so such a pattern never
 * matches it. `blame` names the pattern's attribute.
 *
 * @example
 * warnOfLeadingSlash(attributes.regexp, context, { attribute: 'regexp' });
 */
export function warnOfLeadingSlash(pattern: Pattern | undefined, context: SetupContext, blame: Blame): void {
  if (!pattern || !needsSlash(tokenize(pattern.source))) return;
  const mended = pattern.source.replace(/(^|\|)(\^?(?:\((?:\?:)?)*)\\?\//g, '$1$2');
  const hint = `Paths are matched from just after the slash that ends their site: write "${mended}".`;
  context.warn('this pattern never matches, because it starts with a slash', { ...blame, hint });
}

function needsSlash(tokens: readonly string[]): boolean {
  return alternativesOf(tokens).every((alternative) => {
    const [first, ...rest] = alternative[0] === '^' ? alternative.slice(1) : alternative;
    if (first === '/' || first === '\\/') return !isOptional(rest[0]);
    if (first !== '(') return false;
    const end = depthsOf(rest).indexOf(-1);
    const inside = rest.slice(rest[0] === '?' && rest[1] === ':' ? 2 : 0, end);
    return !isOptional(rest[end + 1]) && needsSlash(inside);
  });
}

const isOptional = (next: string | undefined): boolean => next === '?' || next === '*' || next === '{';

/** How many groups are open after each token. */
function depthsOf(tokens: readonly string[]): number[] {
  let depth = 0;
  return tokens.map((token) => {
    if (token === '(') depth += 1;
    if (token === ')') depth -= 1;
    return depth;
  });
}

function alternativesOf(tokens: readonly string[]): string[][] {
  const depths = depthsOf(tokens);
  const alternatives: string[][] = [[]];
  for (const [index, token] of tokens.entries()) {
    if (token === '|' && depths[index] === 0) alternatives.push([]);
    else alternatives.at(-1)?.push(token);
  }
  return alternatives;
}
