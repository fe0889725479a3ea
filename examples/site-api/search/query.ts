import type { Query } from 'minisearch';
import { HttpError } from 'ozoned';
import { termsOf } from './words.js';

const MAX_LENGTH = 256;
const MAX_WORDS = 32;
const MAX_DEPTH = 8;

/** A hyphen is NOT where it starts a word or a group. Elsewhere it parts words, as a space does. */
const TOKEN = /[()!]|-(?=[^\s)])|[^\s()-][^\s()]*/g;
const SYMBOLS: Record<string, string> = { '(': '(', ')': ')', '!': 'not', '-': 'not' };

/** The pages that match `query`, or if `negated` all the others. */
interface Part {
  readonly query: Query;
  readonly negated: boolean;
}

/**
 * Reads a query, or throws a 400 that says what is wrong with it.
 *
 *     any  = all { "or" all }
 *     all  = one { ["and"] one }
 *     one  = "not" one | "(" any ")" | word
 */
export function parseQuery(text: string): Query {
  if (text.length > MAX_LENGTH) refuse(`it is longer than ${MAX_LENGTH} characters`);
  if (termsOf(text).length > MAX_WORDS) refuse(`it has more than ${MAX_WORDS} words`);
  const tokens = tokenize(text);
  const take = (token: string): boolean => tokens[0] === token && tokens.shift() !== undefined;

  function any(depth: number): Part {
    const first = all(depth);
    const parts = [first];
    while (take('or')) parts.push(all(depth));
    return parts.length === 1 ? first : { query: { combineWith: 'OR', queries: parts.map(positive) }, negated: false };
  }

  function all(depth: number): Part {
    const parts = [one(depth)];
    while (take('and') || ![undefined, 'or', ')'].includes(tokens[0])) parts.push(one(depth));
    const wanted = parts.filter(({ negated }) => !negated).map(({ query }) => query);
    const unwanted = parts.filter(({ negated }) => negated).map(({ query }) => query);
    if (wanted.length === 0) return { query: { combineWith: 'OR', queries: unwanted }, negated: true };
    const queries: Query[] = [{ combineWith: 'AND', queries: wanted }, ...unwanted];
    return { query: { combineWith: 'AND_NOT', queries }, negated: false };
  }

  function one(depth: number): Part {
    if (depth > MAX_DEPTH) refuse(`it nests more than ${MAX_DEPTH} deep`);
    if (take('not')) {
      const { query, negated } = one(depth + 1);
      return { query, negated: !negated };
    }
    if (take('(')) {
      const group = any(depth + 1);
      return take(')') ? group : refuse('a "(" is not closed');
    }
    const word = tokens.shift() ?? refuse('a word is missing at the end');
    if (['and', 'or', ')'].includes(word)) refuse(`a word is missing before "${word}"`);
    return { query: { combineWith: 'AND', queries: termsOf(word) }, negated: false };
  }

  const whole = any(0);
  return tokens.length === 0 ? positive(whole) : refuse('a ")" closes nothing');
}

function tokenize(text: string): string[] {
  const pieces = text.toLowerCase().match(TOKEN) ?? [];
  return pieces.flatMap((piece) => (termsOf(piece).length > 0 ? piece : (SYMBOLS[piece] ?? [])));
}

/** A hit shows where a page matches, and an absent word is nowhere. */
function positive({ query, negated }: Part): Query {
  return negated ? refuse('NOT must stand next to an AND, as in "this and not that"') : query;
}

function refuse(why: string): never {
  throw new HttpError(400, `the query is invalid: ${why}`);
}
