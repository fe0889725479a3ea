/**
 * Compiles users' patterns on the main thread, under a time limit.
 *
 * Neither a pattern's length nor its compiled size bounds the time that compiling takes, so each attempt is interrupted
 * at a limit. A pattern first gets one short attempt in the quick queue. If that fails it moves to the slow queue,
 * where attempts are longer and each is followed by a pause. A cold JIT, a garbage collection or a busy machine can
 * make any one attempt late, so a pattern is refused only after ten attempts that had the CPU and still did not finish.
 */
import { setTimeout as sleep, setImmediate as yieldTurn } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { compileLinear, linearPattern, literalPrefix } from '../../base/patterns/compile-pattern.js';
import { initialsOf } from '../../base/patterns/initials.js';
import type { Pattern } from '../../base/patterns/pattern.js';
import { Semaphore } from '../../base/timing/semaphore.js';
import { measureOwnWork, measureWork, withinTime } from './time-limit.js';

const TIME_LIMIT_MS = 20;
/** The wall-clock limit doubles up to this while other processes starve the attempts of CPU time. */
const BUSY_TIME_LIMIT_MS = 160;
const MAX_LATE_ATTEMPTS = 10;
/** Nearly every pattern compiles within this, and so need not queue behind slow ones. */
const QUICK_MS = 3;
const SLICE_MS = 2;
/** A request takes several turns of the event loop, so slow work is followed by a pause this many times as long. */
const PAUSE_FACTOR = 3;
const AUTOMATON_BYTES = 16 * 1024;

export interface Engine {
  readonly pattern: Pattern;
  /** In instructions. */
  readonly size: number;
  /** Its memory use, measured in average instructions. One instruction can hold a class of hundreds of ranges. */
  readonly weight: number;
  readonly prefix: string;
  readonly initials: number;
}

/**
 * Compiled patterns by source. Each takes hundreds of times the memory of its source, so users' files share this LRU
 * cache and hold no reference of their own.
 */
export const engines = new LRUCache<string, Engine>({ maxSize: 200_000, sizeCalculation: ({ weight }) => weight });

/** The queues are shared by all files, so many files block the event loop no longer than one does. */
const quickQueue = new Semaphore(1);
const slowQueue = new Semaphore(1);
let lastYield = 0;

/** Compiles with no time limit. Use it directly only for a pattern that has already compiled within the limit. */
export function compileEngine(source: string): Engine {
  const program = compileLinear(source);
  // By default each pattern may grow an automaton of 8 MiB.
  const { dfa, prog } = program.re2();
  dfa.maxMem = dfa.memBudget = dfa.stateBudget = AUTOMATON_BYTES;
  const size = program.programSize();
  let bounds = 0;
  for (const runes of new Set((prog.inst as { runes?: number[] }[]).map((it) => it.runes)))
    bounds += runes?.length ?? 0;
  const weight = 20 + size + Math.floor(bounds / 30);
  return {
    pattern: linearPattern(program),
    size,
    weight,
    prefix: literalPrefix(program),
    initials: initialsOf(program),
  };
}

/** Makes a function that tries once to compile, and returns `undefined` if it must be called again. */
function compileAttempts(source: string): () => Engine | undefined {
  let late = 0;
  let limit = TIME_LIMIT_MS;
  return () => {
    const measure = measureOwnWork();
    const engine = withinTime(limit, () => compileEngine(source));
    const work = measure();
    if (engine && work <= TIME_LIMIT_MS) return engine;
    const starved = work < TIME_LIMIT_MS * 0.75;
    limit = starved ? Math.min(2 * limit, BUSY_TIME_LIMIT_MS) : TIME_LIMIT_MS;
    if (!starved) late += 1;
    if (late >= MAX_LATE_ATTEMPTS) {
      throw new Error(`the pattern takes more than ${TIME_LIMIT_MS} ms to compile`);
    }
    return undefined;
  };
}

/** Compiles a new pattern, and lets the server serve between attempts. */
export async function compileWithTimeLimit(source: string): Promise<Engine> {
  const quick = await quickQueue.run(async () => {
    if (performance.now() - lastYield > SLICE_MS) {
      await yieldTurn();
      lastYield = performance.now();
    }
    return engines.get(source) ?? withinTime(QUICK_MS, () => compileEngine(source));
  });
  if (quick) return quick;
  const attempt = compileAttempts(source);
  for (;;) {
    const engine = await slowQueue.run(() => betweenPauses(attempt));
    if (engine) return engine;
  }
}

/** The same for a caller that cannot wait. */
export function compileWithTimeLimitSync(source: string): Engine {
  const attempt = compileAttempts(source);
  for (;;) {
    const engine = attempt();
    if (engine) return engine;
  }
}

async function betweenPauses<T>(run: () => T): Promise<T> {
  await yieldTurn();
  const work = measureWork();
  try {
    return run();
  } finally {
    await sleep(work() * PAUSE_FACTOR);
  }
}
