import type { Awaitable } from '../timing/awaitable.js';
import { type Mistake, parseRequestValue, type RequestValue } from './request-values.js';

/** Literal text, the number of a group, or a home directory with the parts of its user's name. */
type Part = string | number | { readonly user: readonly (string | number)[] };

export interface TemplateOptions {
  /** How many groups the pattern beside it has, if that is known. */
  readonly groups?: number | undefined;
  /** Whether it stands in a user's file. */
  readonly untrusted: boolean;
  /** What `$u(name)` stands for, if there is such a user. */
  homeDirectory(name: string): Awaitable<string | undefined>;
  /** Is told of text that is kept as it is, though its author probably meant more. */
  warn?(mistake: Mistake): void;
}

export const REQUEST_VALUE = /(\$[rh]\([^()\\$\n]*\)?)/;

export function parseTemplate(source: string, options: TemplateOptions): Part[] {
  return source.split(/(\$u\([^)]*\)?)/).flatMap((piece, index): Part[] => {
    if (index % 2 === 0) return parseGroups(piece, options);
    if (options.untrusted) throw new Error("$u(...) is not allowed in a user's file");
    if (!piece.endsWith(')')) throw new Error('$u( lacks its closing parenthesis');
    return [{ user: parseGroups(piece.slice(3, -1), options) }];
  });
}

/** For the templates that take request values. `parseText` reads the text around those. */
export function parseWithValues(
  source: string,
  options: TemplateOptions,
  parseText = (text: string) => parseWithoutHomes(text, options),
): (string | number | RequestValue)[] {
  const parts: (string | number | RequestValue)[] = [];
  let text = '';
  for (const [index, piece] of source.split(REQUEST_VALUE).entries()) {
    const value = index % 2 === 0 ? undefined : parseRequestValue(piece, options.untrusted);
    if (value && 'read' in value) {
      parts.push(...parseText(text), value);
      text = '';
    } else {
      if (value) options.warn?.({ ...value, message: `${piece} is plain text here: ${value.message}` });
      text += piece;
    }
  }
  parts.push(...parseText(text));
  if (options.untrusted && parts.filter((part) => typeof part !== 'string').length > MAX_USER_GROUPS) {
    throw new Error(`more than ${MAX_USER_GROUPS} groups and request values are used`);
  }
  return parts;
}

function parseWithoutHomes(source: string, options: TemplateOptions): (string | number)[] {
  return parseTemplate(source, options).map((part) => {
    if (typeof part === 'object') throw new Error('$u(...) stands for a folder, so it can only be used in a file name');
    return part;
  });
}

/** Users' templates are bounded: each group can bring in a whole URL. */
const MAX_USER_GROUPS = 20;

export function parseGroups(source: string, { groups = 9, untrusted }: TemplateOptions): (string | number)[] {
  const parts = source.split(/\\(\d)/).map((piece, index) => (index % 2 === 0 ? piece : Number(piece)));
  const used = parts.filter((part) => typeof part === 'number');
  const missing = used.find((group) => group > groups);
  if (missing !== undefined) throw new Error(`there is no group \\${missing}: the pattern has ${groups}`);
  if (untrusted && used.length > MAX_USER_GROUPS) throw new Error(`more than ${MAX_USER_GROUPS} groups are used`);
  return parts.filter((part) => part !== '');
}

/** How many `..` segments a path has, however its dots are spelt. */
export function countParentSegments(path: string): number {
  return path.match(/(?<=^|\/)(?:\.|%2e){2}(?=\/|$)/gi)?.length ?? 0;
}

/** The template with `x` for each substitution, to check the part of it that no request can influence. */
export function withPlaceholders(parts: readonly (Part | RequestValue)[]): string {
  const placeholder = (part: Exclude<Part, string> | RequestValue): string =>
    typeof part === 'object' && 'source' in part && part.source === '$r(path)' ? '/x' : 'x';
  return parts.map((part) => (typeof part === 'string' ? part : placeholder(part))).join('');
}
