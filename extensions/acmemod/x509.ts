/**
 * Runs @peculiar/x509 in a thread that lasts only while there is work. The package patches `Reflect` and registers its
 * algorithms globally, which breaks any other version of it that an application has loaded. Loading it would also stall
 * requests.
 */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Semaphore } from 'ozoned/toolkit';
import type { Operations, Outcome } from './x509-thread.js';

const IDLE_MS = 10_000;

const oneAtATime = new Semaphore(1);
let thread: Worker | undefined;
let idleTimer: NodeJS.Timeout | undefined;

function endThread(): void {
  void thread?.terminate();
  thread = undefined;
}

export function x509<Name extends keyof Operations>(
  name: Name,
  ...args: Parameters<Operations[Name]>
): ReturnType<Operations[Name]> {
  return oneAtATime.run(async () => {
    clearTimeout(idleTimer);
    thread ??= new Worker(new URL('./x509-thread.js', import.meta.url), { execArgv: [] });
    thread.ref();
    thread.postMessage({ name, args });
    const [outcome] = (await once(thread, 'message').catch((error: unknown) => {
      endThread();
      throw error;
    })) as [Outcome];
    thread.unref();
    idleTimer = setTimeout(endThread, IDLE_MS).unref();
    if ('error' in outcome) throw new Error(outcome.error);
    return outcome.result;
  }) as ReturnType<Operations[Name]>;
}
