import { requirePackage } from '../require.js';

const { distance } = requirePackage<typeof import('fastest-levenshtein')>('fastest-levenshtein');

/** The known name that `name` is most likely a misspelling of. */
export function nearest(name: string, known: Iterable<string>): string | undefined {
  let best: string | undefined;
  let least = Math.max(2, Math.floor(Math.min(name.length, 30) / 3)) + 1;
  for (const candidate of known) {
    const gap = distance(name.slice(0, 60).toLowerCase(), candidate.toLowerCase());
    // Two names that have nothing in common are no match, however short they are.
    if (gap < least && gap < Math.max(name.length, candidate.length)) {
      best = candidate;
      least = gap;
    }
  }
  return best;
}

/** A hint for an unknown name: the nearest known one, or else all of them. */
export function suggest(name: string, known: Iterable<string>): string {
  const names = [...known];
  const best = nearest(name, names);
  if (best !== undefined) return `Did you mean "${best}"?`;
  return names.length === 0 ? 'None is expected here: remove it.' : `Expected one of: ${names.join(', ')}.`;
}
