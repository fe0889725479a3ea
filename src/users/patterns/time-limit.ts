import { readFileSync } from 'node:fs';
import { type Context, createContext, Script } from 'node:vm';

let sandbox: { readonly context: Context; readonly script: Script } | undefined;

/** Runs synchronous code, and interrupts it after `milliseconds` on the clock. Gives `undefined` if it had to. */
export function withinTime<T>(milliseconds: number, run: () => T): T | undefined {
  sandbox ??= { context: createContext(), script: new Script('run()') };
  const { context, script } = sandbox;
  context.run = run;
  try {
    return script.runInContext(context, { timeout: milliseconds });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ERR_SCRIPT_EXECUTION_TIMEOUT') return undefined;
    throw error;
  } finally {
    context.run = undefined;
  }
}

/**
 * Starts to measure this thread's CPU time, in milliseconds. Wall-clock time includes other processes, and the
 * process's CPU time includes its other threads, so the smaller of the two is the estimate.
 */
export function measureWork(): () => number {
  const startedAt = performance.now();
  const usage = process.cpuUsage();
  return () => {
    const { user, system } = process.cpuUsage(usage);
    return Math.min(performance.now() - startedAt, (user + system) / 1000);
  };
}

/**
 * The same, but exact on Linux, at the cost of reading a file twice. On a busy machine the estimate includes the JIT's
 * threads, which do several times the work of cold code itself.
 */
export function measureOwnWork(): () => number {
  const estimate = measureWork();
  const before = threadMs();
  return () => {
    const atMost = estimate();
    const after = threadMs();
    return before && after ? Math.min(atMost, after - before) : atMost;
  };
}

/** Call `process.cpuUsage` just before, which makes the kernel bring this figure up to date. */
function threadMs(): number | undefined {
  try {
    return Number.parseInt(readFileSync('/proc/thread-self/schedstat', 'latin1'), 10) / 1e6;
  } catch {
    return undefined;
  }
}
