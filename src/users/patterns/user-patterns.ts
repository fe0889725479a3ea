/**
 * Protects the server from ReDoS by the patterns in users' files.
 *
 * They run only on RE2, in linear time, but that is not enough: a match costs up to the pattern's compiled size
 * multiplied by the input's length, in steps of about 15 ns, and a file holds many patterns. So the size of each
 * pattern and the total for a file are limited when it is compiled. A match that could take too many steps is refused
 * with 414. Other matches, unless they are certain to be cheap, are charged to the file's token bucket of CPU time, and
 * get 503 while it is empty.
 */
import { HttpError } from '../../api/http-error.js';
import { withEscapes } from '../../base/patterns/compile-pattern.js';
import { ANY_INITIAL, mayStart } from '../../base/patterns/initials.js';
import type { Pattern } from '../../base/patterns/pattern.js';
import { countGroups } from '../../base/patterns/tokens.js';
import { ProcessorShare } from '../processor-share.js';
import { compileEngine, compileWithTimeLimit, compileWithTimeLimitSync, type Engine, engines } from './engines.js';
import { measureOwnWork, measureWork } from './time-limit.js';

const MAX_SOURCE_LENGTH = 1000;
const MAX_PATTERN_SIZE = 500;
const MAX_FILE_SIZE = 50_000;
/** The limits on size apply to patterns as they are written. With escapes expanded, they may be this much larger. */
const EXPANSION = 3;
const MAX_STEPS_PER_MATCH = 1_000_000;
/** Matching is not metered if the input would take at most this many steps through all patterns of the file. */
const FREE_STEPS = 60_000;

/** Adds the pattern's position in the file to an error. */
type LocateError = (error: unknown) => Error;

/** The pattern compiler for one user's file. */
export interface UserPatterns {
  /** With `locate`, compiling is left to `verify`, since one step may hold thousands of patterns. */
  (source: string, locate?: LocateError): Pattern;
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
    const work = measureWork();
    const result = run();
    matching.charge(work());
    return result;
  }

  function meteredUnlessCheap<T>(size: number, text: string, run: () => T): T {
    return (sizes.written + sizes.expanded) * (text.length + 1) <= FREE_STEPS ? run() : metered(size, text, run);
  }

  /** For an evicted pattern. The result is cached, so a request refused partway gets further when it is retried. */
  function recompile(source: string): Engine {
    refuseIfSpent(recompiling);
    const work = measureOwnWork();
    const engine = compileEngine(source);
    engines.set(source, engine);
    recompiling.charge(work());
    return engine;
  }

  function bounded(source: string, kind: keyof typeof sizes, locate: LocateError | undefined): Pattern {
    const factor = kind === 'written' ? 1 : EXPANSION;
    /** These are set once the pattern has been compiled and its size checked. */
    let size = 0;
    let prefix: string | undefined;
    let initials = ANY_INITIAL;

    function checkSize(engine: Engine): string {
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
      ({ prefix, initials } = engine);
      return prefix;
    }

    // A tag may use its pattern in `create` without waiting for it.
    const ensureCompiled = (): string => prefix ?? checkSize(compileWithTimeLimitSync(source));
    const load = (): Pattern => (engines.get(source) ?? recompile(source)).pattern;

    async function ready(): Promise<void> {
      try {
        if (prefix === undefined) checkSize(await compileWithTimeLimit(source));
      } catch (error) {
        throw locate ? locate(error) : error;
      }
    }

    if (locate) unverified.push(ready);
    else ensureCompiled();
    return {
      source,
      groups: countGroups(source),
      linear: true,
      ready,
      test(text) {
        if (!mayStart(initials, text) || !text.startsWith(ensureCompiled())) return false;
        const pattern = load();
        return meteredUnlessCheap(size, text, () => pattern.test(text));
      },
      match(text) {
        if (!mayStart(initials, text) || !text.startsWith(ensureCompiled())) return undefined;
        const pattern = load();
        return meteredUnlessCheap(size, text, () => pattern.match(text));
      },
      search(text, from) {
        ensureCompiled();
        const pattern = load();
        // Callers search a text repeatedly, so this is always metered.
        return metered(size, text, () => pattern.search(text, from));
      },
    };
  }

  function compile(source: string, locate?: LocateError): Pattern {
    if (source.length > MAX_SOURCE_LENGTH) {
      throw new Error(`a user's pattern has at most ${MAX_SOURCE_LENGTH} characters`);
    }
    return withEscapes(bounded(source, 'written', locate), (expanded) => bounded(expanded, 'expanded', locate));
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
