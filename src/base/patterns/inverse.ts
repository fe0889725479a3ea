/** Runs patterns and templates backwards: from a result to a text that would give it. */
import type { Pattern } from './pattern.js';

const TOKEN =
  /\\[pPx]\{[^}]*\}|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]])*\]|\(\?[a-zA-Z-]+\)|\((?:\?P?<\w+>|\?[a-zA-Z-]*:)?|\{\d+,?\d*\}|./gsu;
const ESCAPES: Readonly<Record<string, string>> = { d: '0', w: 'a', s: ' ', D: 'a', S: 'a', W: '-' };
const CLASS_MEMBERS = [...'a0A_-./xyz123456789bcdefghijklmnopqrstuvw'];
const MAX_SAMPLE_LENGTH = 8192;

type Captures = ReadonlyMap<number, string>;

interface Sample {
  readonly text: string;
  /** Whether it holds one of the given captures. */
  readonly wanted: boolean;
}

/** A short text that the pattern is likely to match, with the given groups in their places. Test it before use. */
export function sampleOf({ source }: Pick<Pattern, 'source'>, captures: Captures = new Map()): string {
  const tokens = source.match(TOKEN) ?? [];
  let at = 0;
  let groups = 0;

  function alternatives(): Sample {
    const all = [sequence()];
    while (tokens[at++] === '|') all.push(sequence());
    return all.find(({ wanted }) => wanted) ?? (all[0] as Sample);
  }

  function sequence(): Sample {
    const result = { text: '', wanted: false };
    for (let token = tokens[at]; token !== undefined && token !== '|' && token !== ')'; token = tokens[at]) {
      at += 1;
      const { text, wanted } = /^\((?!.*\))/.test(token) ? group(token) : { text: atom(token), wanted: false };
      const times = repetitions();
      result.text = (result.text + text.repeat(wanted ? 1 : times)).slice(0, MAX_SAMPLE_LENGTH);
      result.wanted ||= wanted;
    }
    return result;
  }

  function group(opening: string): Sample {
    const capturing = !opening.endsWith(':');
    if (capturing) groups += 1;
    const given = capturing ? captures.get(groups) : undefined;
    const inside = alternatives();
    return given === undefined ? inside : { text: given, wanted: true };
  }

  /** Reads a quantifier, if one follows, and returns the fewest repetitions that it allows. */
  function repetitions(): number {
    const [quantifier, least] = /^(?:[?*+]|\{(\d+),?\d*\})$/.exec(tokens[at] ?? '') ?? [];
    if (!quantifier) return 1;
    at += tokens[at + 1] === '?' ? 2 : 1;
    return quantifier === '+' ? 1 : Math.min(1000, Number(least ?? 0));
  }

  return captures.get(0) ?? alternatives().text;
}

function atom(token: string): string {
  if (/^(\^|\$|\(\?.*|\\[AzbB])$/.test(token)) return '';
  if (token.startsWith('\\')) return ESCAPES[token.slice(1)] ?? (token.length === 2 ? token.slice(1) : 'a');
  if (!token.startsWith('[')) return token;
  try {
    const members = new RegExp(token);
    return CLASS_MEMBERS.find((character) => members.test(character)) ?? token.charAt(1);
  } catch {
    return 'a';
  }
}

/** Text with `\0` to `\9` for the groups of a pattern. */
export class Substitution {
  readonly pattern: Pattern;
  /** Literal text at the even places, and the numbers of groups at the odd ones. */
  readonly #parts: readonly string[];

  constructor(pattern: Pattern, template: string) {
    this.pattern = pattern;
    this.#parts = template.split(/\\(\d)/);
  }

  /** What every result starts with. */
  get fixedStart(): string {
    return this.#parts[0] ?? '';
  }

  get usesGroups(): boolean {
    return this.#parts.length > 1;
  }

  apply(text: string): string | undefined {
    const groups = this.pattern.match(text)?.groups;
    return groups && this.#parts.map((part, index) => (index % 2 ? (groups[Number(part)] ?? '') : part)).join('');
  }

  /**
   * Finds an input that gives `result`. Returns `undefined` if none exists, and `{}` if one may exist but was not
   * found.
   */
  invert(result: string): { text?: string } | undefined {
    const captures = this.#capture(result);
    if (!captures) return undefined;
    const text = sampleOf(this.pattern, captures);
    if (this.apply(text) === result) return { text };
    // A single capture is unambiguous. If sampling works for this pattern, that capture cannot match, so no input
    // exists.
    return captures.size === 1 && this.pattern.test(sampleOf(this.pattern)) ? undefined : {};
  }

  #capture(result: string): Captures | undefined {
    const parts = this.#parts;
    const [first = ''] = parts;
    if (!result.startsWith(first) || !result.endsWith(parts.at(-1) ?? '')) return undefined;
    const captures = new Map<number, string>();
    let at = first.length;
    for (let index = 1; index < parts.length; index += 2) {
      const literal = parts[index + 1] ?? '';
      const end = index + 2 === parts.length ? result.length - literal.length : result.indexOf(literal, at);
      if (end < at) return undefined;
      captures.set(Number(parts[index]), result.slice(at, end));
      at = end + literal.length;
    }
    return at === result.length ? captures : undefined;
  }
}
