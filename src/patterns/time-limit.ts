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
 * Starts to measure this thread's work, in milliseconds. The clock also counts time that other processes had, and the
 * process's processor time also counts its other threads, so the lesser of them is taken.
 */
export function measureWork(): () => number {
  const startedAt = performance.now();
  const usage = process.cpuUsage();
  return () => {
    const { user, system } = process.cpuUsage(usage);
    return Math.min(performance.now() - startedAt, (user + system) / 1000);
  };
}
