import { LRUCache } from 'lru-cache';
import { HttpError } from '../response/http-error.js';
import { ProcessorShare } from '../timing/processor-share.js';
import { compileLinear, linearPattern, literalPrefix, type Pattern } from './pattern.js';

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

interface Engine {
  readonly pattern: Pattern;
  readonly size: number;
  readonly prefix: string;
}

/** An engine takes hundreds of times the memory of its source, so files keep none, and share those in use. */
const engines = new LRUCache<string, Engine>({ maxSize: 200_000, sizeCalculation: ({ size }) => size + 20 });

/** Makes the pattern compiler for one user's file. */
export function userPatterns(): (source: string) => Pattern {
  const share = new ProcessorShare();
  let fileSize = 0;

  function metered<T>(size: number, text: string, run: () => T): T {
    if (size * text.length > MAX_STEPS_PER_MATCH) throw new HttpError(414, "too long for this site's patterns");
    const start = performance.now();
    if (share.isSpent(start)) {
      throw new HttpError(503, "this site's patterns take too long", { headers: { 'retry-after': '1' } });
    }
    const result = run();
    share.charge(performance.now() - start);
    return result;
  }

  function whole<T>(size: number, text: string, run: () => T): T {
    return fileSize * (text.length + 1) <= FREE_STEPS ? run() : metered(size, text, run);
  }

  return (source) => {
    const { pattern, size, prefix } = engines.get(source) ?? compileBounded(source);
    fileSize += size;
    if (fileSize > MAX_FILE_SIZE) throw new Error(`the file's patterns take more than ${MAX_FILE_SIZE} instructions`);
    return {
      source,
      groups: pattern.groups,
      linear: true,
      test: (text) => text.startsWith(prefix) && whole(size, text, () => engineFor(source).test(text)),
      match: (text) => (text.startsWith(prefix) ? whole(size, text, () => engineFor(source).match(text)) : undefined),
      // Searching is repeated along a text, so it is never free.
      search: (text, from) => metered(size, text, () => engineFor(source).search(text, from)),
    };
  };
}

function engineFor(source: string): Pattern {
  let engine = engines.get(source);
  if (!engine) {
    engine = compileBounded(source);
    engines.set(source, engine);
  }
  return engine.pattern;
}

function compileBounded(source: string): Engine {
  if (source.length > MAX_SOURCE_LENGTH) {
    throw new Error(`a user's pattern has at most ${MAX_SOURCE_LENGTH} characters`);
  }
  const program = compileLinear(source);
  const size = program.programSize();
  if (size > MAX_PATTERN_SIZE) {
    throw new Error(`the pattern takes ${size} instructions; the limit is ${MAX_PATTERN_SIZE}`);
  }
  // By default each pattern may grow an automaton of 8 MiB.
  const { dfa } = program.re2();
  dfa.maxMem = dfa.memBudget = dfa.stateBudget = AUTOMATON_BYTES;
  return { pattern: linearPattern(program), size, prefix: literalPrefix(program) };
}
