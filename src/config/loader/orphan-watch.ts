import { Worker } from 'node:worker_threads';

/**
 * Kills this process soon after `parent` has exited. Call it off the main thread, which an extension may block. It is
 * also run from its source text, so it must refer to nothing outside itself.
 */
export function killWhenOrphaned(parent: number): NodeJS.Timeout {
  const graceMs = 2000;
  return setInterval(() => {
    if (process.ppid !== parent) setTimeout(() => process.kill(process.pid, 'SIGKILL'), graceMs);
  }, 1000);
}

/** Runs `killWhenOrphaned` on a new thread. The thread reads no file, since privileges may be dropped as it starts. */
export function startOrphanWatch(parent: number): void {
  new Worker(`(${killWhenOrphaned})(${parent})`, { eval: true, execArgv: [], env: {} }).unref();
}
