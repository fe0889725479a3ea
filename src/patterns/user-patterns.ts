import { LRUCache } from 'lru-cache';
import { HttpError } from '../chain/http-error.js';
import { ProcessorShare } from '../chain/processor-share.js';
import { compileLinear, linearPattern, type Pattern } from './pattern.js';

/**
 * Linear time is not enough for patterns that users write: a match costs up to the size of the compiled pattern
 * times the length of the text, in steps of some 15 ns, and a file holds many patterns. So both are bounded, and
 * matches that could be slow draw on a share of the processor.
 */
const MAX_SOURCE_LENGTH = 1000;
const MAX_PATTERN_SIZE = 500;
const MAX_FILE_SIZE = 50_000;
const MAX_STEPS_PER_MATCH = 1_000_000;
/** A text that takes no more steps through all patterns of a file is always matched. */
const FREE_STEPS = 60_000;
const AUTOMATON_BYTES = 16 * 1024;

/** Many users write the same patterns. */
const compiled = new LRUCache<string, { pattern: Pattern; size: number }>({
  maxSize: 200_000,
  sizeCalculation: ({ size }) => size + 50,
});

/** Makes the pattern compiler for one user's file. */
export function userPatterns(): (source: string) => Pattern {
  let fileSize = 0;
  const share = new ProcessorShare();

  function metered<T>(size: number, text: string, run: () => T): T {
    if (size * text.length > MAX_STEPS_PER_MATCH) throw new HttpError(414, "too long for this site's patterns");
    const start = performance.now();
    if (share.isSpent(start))
      throw new HttpError(503, "this site's patterns take too long", { headers: { 'retry-after': '1' } });
    const result = run();
    share.charge(performance.now() - start);
    return result;
  }

  return (source) => {
    const { pattern, size } = compileBounded(source);
    fileSize += size;
    if (fileSize > MAX_FILE_SIZE) throw new Error(`the file's patterns take more than ${MAX_FILE_SIZE} instructions`);
    const isFree = (text: string): boolean => fileSize * (text.length + 1) <= FREE_STEPS;
    return {
      ...pattern,
      test: (text) => (isFree(text) ? pattern.test(text) : metered(size, text, () => pattern.test(text))),
      match: (text) => (isFree(text) ? pattern.match(text) : metered(size, text, () => pattern.match(text))),
      // Searching is repeated along a text, so it is never free.
      search: (text, from) => metered(size, text, () => pattern.search(text, from)),
    };
  };
}

function compileBounded(source: string): { pattern: Pattern; size: number } {
  const known = compiled.get(source);
  if (known) return known;
  if (source.length > MAX_SOURCE_LENGTH)
    throw new Error(`a user's pattern has at most ${MAX_SOURCE_LENGTH} characters`);
  const program = compileLinear(source);
  const size = program.programSize();
  if (size > MAX_PATTERN_SIZE)
    throw new Error(`the pattern takes ${size} instructions; the limit is ${MAX_PATTERN_SIZE}`);
  // By default each pattern may grow an automaton of 8 MiB.
  const { dfa } = program.re2();
  dfa.maxMem = dfa.memBudget = dfa.stateBudget = AUTOMATON_BYTES;
  const entry = { pattern: linearPattern(program), size };
  compiled.set(source, entry);
  return entry;
}
