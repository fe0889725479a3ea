import { HttpError } from '../response/http-error.js';
import { ProcessorShare } from '../timing/processor-share.js';
import { type Pattern, withEscapes } from './pattern.js';
import { measureWork } from './time-limit.js';
import { countGroups } from './tokens.js';
import { compileEngine, type Engine, engines, vetEngine, vetEngineNow } from './user-engines.js';

/**
 * Linear time is not enough for patterns that users write: a match costs up to the size of the compiled pattern
 * times the length of the text, in steps of some 15 ns, and a file holds many patterns. So both are bounded, and
 * matches that could be slow draw on a share of the processor.
 */
const MAX_SOURCE_LENGTH = 1000;
const MAX_PATTERN_SIZE = 500;
const MAX_FILE_SIZE = 50_000;
/** The limits on size apply to patterns as they are written. With escapes expanded, they may be this much larger. */
const EXPANSION = 3;
const MAX_STEPS_PER_MATCH = 1_000_000;
/** A text that takes no more steps through all patterns of a file is always matched. */
const FREE_STEPS = 60_000;

/** Gives what is wrong with a pattern its place in the file. */
type Blame = (error: unknown) => Error;

/** The pattern compiler for one user's file. */
export interface UserPatterns {
  /** With `blame`, compiling is left to `verify`, since one step may hold thousands of patterns. */
  (source: string, blame?: Blame): Pattern;
  /** Compiles those patterns while the server goes on serving. Rejects at the first that is invalid. */
  verify(): Promise<void>;
}

export function userPatterns(): UserPatterns {
  const matching = new ProcessorShare();
  const recompiling = new ProcessorShare();
  const unverified: (() => Promise<void>)[] = [];
  const sizes = { written: 0, expanded: 0 };

  function metered<T>(size: number, text: string, run: () => T): T {
    if (size * text.length > MAX_STEPS_PER_MATCH) throw new HttpError(414, "too long for this site's patterns");
    refuseIfSpent(matching);
    const start = performance.now();
    const result = run();
    matching.charge(performance.now() - start);
    return result;
  }

  function whole<T>(size: number, text: string, run: () => T): T {
    return (sizes.written + sizes.expanded) * (text.length + 1) <= FREE_STEPS ? run() : metered(size, text, run);
  }

  /** For an engine that has left the cache. What is compiled stays there, so a refused request gets further next time. */
  function recompile(source: string): Engine {
    refuseIfSpent(recompiling);
    const work = measureWork();
    const engine = compileEngine(source);
    engines.set(source, engine);
    recompiling.charge(work());
    return engine;
  }

  function bounded(source: string, kind: keyof typeof sizes, blame: Blame | undefined): Pattern {
    const factor = kind === 'written' ? 1 : EXPANSION;
    /** Both are known once the pattern has been admitted. */
    let size = 0;
    let prefix: string | undefined;

    function admit(engine: Engine): string {
      if (prefix !== undefined) return prefix;
      size = engine.size;
      if (size > MAX_PATTERN_SIZE * factor) {
        throw new Error(`the pattern takes ${size} instructions; the limit is ${MAX_PATTERN_SIZE * factor}`);
      }
      sizes[kind] += size;
      if (sizes[kind] > MAX_FILE_SIZE * factor) {
        throw new Error(`the file's patterns take more than ${MAX_FILE_SIZE * factor} instructions`);
      }
      engines.set(source, engine);
      prefix = engine.prefix;
      return prefix;
    }

    // A tag may use its pattern in `create` without waiting for it.
    const admitted = (): string => prefix ?? admit(vetEngineNow(source));
    const load = (): Pattern => (engines.get(source) ?? recompile(source)).pattern;

    async function ready(): Promise<void> {
      try {
        if (prefix === undefined) admit(await vetEngine(source));
      } catch (error) {
        throw blame ? blame(error) : error;
      }
    }

    if (blame) unverified.push(ready);
    else admitted();
    return {
      source,
      groups: countGroups(source),
      linear: true,
      ready,
      test(text) {
        if (!text.startsWith(admitted())) return false;
        const pattern = load();
        return whole(size, text, () => pattern.test(text));
      },
      match(text) {
        if (!text.startsWith(admitted())) return undefined;
        const pattern = load();
        return whole(size, text, () => pattern.match(text));
      },
      search(text, from) {
        admitted();
        const pattern = load();
        // Searching is repeated along a text, so it is never free.
        return metered(size, text, () => pattern.search(text, from));
      },
    };
  }

  function compile(source: string, blame?: Blame): Pattern {
    if (source.length > MAX_SOURCE_LENGTH) {
      throw new Error(`a user's pattern has at most ${MAX_SOURCE_LENGTH} characters`);
    }
    return withEscapes(bounded(source, 'written', blame), (expanded) => bounded(expanded, 'expanded', blame));
  }

  async function verify(): Promise<void> {
    for (const verifyOne of unverified.splice(0)) await verifyOne();
  }

  return Object.assign(compile, { verify });
}

function refuseIfSpent(share: ProcessorShare): void {
  if (share.isSpent(performance.now())) {
    throw new HttpError(503, "this site's patterns take too long", { headers: { 'retry-after': '1' } });
  }
}
