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
