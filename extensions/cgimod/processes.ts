import { type ChildProcessWithoutNullStreams as Child, spawn } from 'node:child_process';
import { once } from 'node:events';
import { access, constants } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { dirname } from 'node:path';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { HttpError, stopAll } from 'ozoned';
import { Semaphore } from 'ozoned/toolkit';
import type { Backend, Call } from './run-script.js';

const PATH = '/usr/local/bin:/usr/bin:/bin';
/** A script that has closed its output has this long to show that it did so by crashing. */
const EXIT_MS = 100;
/** How much a script may still write once nobody reads it. */
const MAX_DISCARDED_BYTES = 1024 * 1024;

const MAX_RUNNING = 32;
const MAX_WAITING = 256;

const running = new Set<Child>();
process.on('exit', () => running.forEach(killGroup));

/** Limits how many scripts run at once, and how many requests wait for that. */
export function processSemaphore(): Semaphore {
  const refusal = (): Error => new HttpError(503, 'too many scripts are running', { headers: { 'retry-after': '1' } });
  return new Semaphore(MAX_RUNNING, { maxWaiting: MAX_WAITING, refusal });
}

/** Runs each script as a process, itself or through the interpreter `exec`, with no shell in between. */
export function processBackend(exec: string | undefined, timeout: number, semaphore: Semaphore): Backend {
  return {
    timeout,
    async vet({ file }, request) {
      if (exec || (await isExecutable(file))) return undefined;
      request.explain?.('it is not executable');
      // `next` would offer its source to a later <static>.
      return stopAll(403);
    },
    async start(call) {
      await semaphore.acquire({ seconds: timeout, signal: call.request.signal });
      try {
        const child = await launch(call, exec);
        const { output, ended } = supervise(child, call, timeout);
        void ended.then(() => semaphore.release());
        return output;
      } catch (error) {
        semaphore.release();
        throw error;
      }
    },
  };
}

function isExecutable(file: string): Promise<boolean> {
  return access(file, constants.X_OK).then(
    () => true,
    () => false,
  );
}

async function launch({ request, script, variables }: Call, exec: string | undefined): Promise<Child> {
  request.signal.throwIfAborted();
  // In a process group of its own, it can be killed along with its children.
  const child = spawn(exec ?? script.file, exec ? [script.file] : [], {
    cwd: dirname(script.file),
    env: { PATH, ...variables },
    detached: true,
  });
  await once(child, 'spawn');
  return child;
}

/** `ended` resolves when the script has exited and its output is closed, which is made sure of once it is unwanted. */
function supervise(child: Child, call: Call, timeout: number): { output: AsyncIterable<Buffer>; ended: Promise<void> } {
  const { stdout, stderr } = child;
  const exited = new Promise((done) => child.on('exit', done));
  const outputClosed = new Promise((done) => stdout.on('close', done));
  let complete = false;
  let killer: NodeJS.Timeout | undefined;
  running.add(child);
  // A process that the script leaves behind may hold this open for good.
  (stderr as Socket).on('data', call.complain).on('error', ignore).unref();
  // Node discards what a child's pipe still holds when it exits, unless somebody is listening.
  stdout.on('readable', ignore).on('error', ignore);
  void feed(child, call.input).catch((error: Error) => stdout.destroy(error));

  async function* output(): AsyncGenerator<Buffer> {
    yield* stdout;
    // On a busy server the time can pass with news of the exit still unread, hence the extra turn.
    await Promise.race([exited, sleep(EXIT_MS, undefined, { ref: false }).then(() => nextTurn())]);
    if (child.signalCode) throw new Error(`it was killed by ${child.signalCode}`);
    complete = true;
  }

  void call.unwanted.then((mayFinish) => {
    if (!running.has(child)) return;
    if (!mayFinish && !complete) return killGroup(child);
    // After a HEAD or a redirect nobody reads on, but the script may have work to finish.
    killer = setTimeout(killGroup, timeout * 1000, child);
    let discarded = 0;
    stdout.removeAllListeners('readable').on('data', ({ length }: Buffer) => {
      discarded += length;
      if (discarded > MAX_DISCARDED_BYTES) killGroup(child);
    });
    stdout.resume();
  });

  const ended = Promise.all([exited, outputClosed]).then(() => {
    // Its children must not outlive a script that has crashed, or whose input has failed.
    if (child.signalCode || stdout.errored) killGroup(child);
    clearTimeout(killer);
    running.delete(child);
  });
  return { output: output(), ended };
}

function ignore(): void {}

async function feed({ stdin }: Child, input: AsyncIterable<Buffer>): Promise<void> {
  // A script need not read its input.
  stdin.on('error', ignore);
  for await (const chunk of input) if (await new Promise((done) => stdin.write(chunk, done))) return;
  stdin.end();
}

function killGroup(child: Child): void {
  try {
    if (child.pid) process.kill(-child.pid, 'SIGKILL');
  } catch {
    // All of them have ended.
  }
  for (const stream of child.stdio) stream?.destroy();
}
