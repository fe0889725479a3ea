import { wordsOf } from './words.js';

const CHARACTERS_BEFORE = 50;
const CHARACTERS_FROM_HIT = 100;

/** Where a text has all the terms closest together, and what stands around that. The names are the API's. */
export function excerpt(text: string, terms: readonly string[]) {
  const places = closestPlaces(text, terms);
  const [start = 0] = places;
  const byteAt = (index: number): number => Buffer.byteLength(text.slice(0, index));
  // Twice the length, since a character may take two code units.
  const before = [...text.slice(Math.max(0, start - 2 * CHARACTERS_BEFORE), start)].slice(-CHARACTERS_BEFORE);
  const after = [...text.slice(start, start + 2 * CHARACTERS_FROM_HIT)].slice(0, CHARACTERS_FROM_HIT);
  return {
    start: byteAt(start),
    associated_occurrences: places.map(byteAt),
    context: [...before, ...after].join(''),
    context_start_chars: before.length,
    context_start_bytes: Buffer.byteLength(before.join('')),
  };
}

function closestPlaces(text: string, terms: readonly string[]): number[] {
  const latest = new Map<string, number>();
  let best = { places: [] as number[], span: Number.POSITIVE_INFINITY };
  for (const { term: word, index } of wordsOf(text)) {
    for (const term of terms) if (word.startsWith(term)) latest.set(term, index);
    if (latest.size < terms.length) continue;
    const span = index - Math.min(...latest.values());
    if (span < best.span) best = { places: [...new Set(latest.values())], span };
  }
  return best.places.sort((a, b) => a - b);
}
