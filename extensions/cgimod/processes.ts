/**
 * Runs CGI scripts as child processes.
 *
 * A script takes a permit of a semaphore, and holds it until it has exited and its output has closed. It runs in its
 * own process group, so that its children can be killed with it. The group is killed if the client disconnects, the
 * script times out or crashes, or the server exits. A script that has responded but whose output is no longer needed,
 * as after a HEAD, gets one more timeout to finish while its output is discarded.
 */
import { access, constants } from 'node:fs/promises';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { HttpError, stopAll } from 'ozoned';
import { Semaphore } from 'ozoned/toolkit';
import { type Child, launch } from './launch.js';
import type { Backend, Invocation } from './run-script.js';

/** How long to wait for the exit status after the output closes, to tell a crash from a complete response. */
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

/** Runs each script as a process, itself or through the interpreter `exec`. */
export function processBackend(exec: string | undefined, timeout: number, semaphore: Semaphore): Backend {
  return {
    timeout: { seconds: timeout, setting: '<cgitimeout>' },
    async check({ file }, request) {
      if (exec || (await isExecutable(file))) return undefined;
      request.explain?.('it is not executable');
      // `next` would offer its source to a later <static>.
      return stopAll(403);
    },
    async start(invocation) {
      await semaphore.acquire({ seconds: timeout, signal: invocation.request.signal });
      try {
        const child = await launch(invocation, exec);
        const { output, ended } = supervise(child, invocation, timeout);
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

/** `ended` resolves when the script has exited and its output has closed. After `released`, a kill ensures that. */
function supervise(
  child: Child,
  invocation: Invocation,
  timeout: number,
): { output: AsyncIterable<Buffer>; ended: Promise<void> } {
  const { stdout, stderr } = child;
  const exited = new Promise((done) => child.process.on('exit', done));
  const outputClosed = new Promise((done) => stdout.on('close', done));
  let complete = false;
  let killTimer: NodeJS.Timeout | undefined;
  running.add(child);
  // A process that the script leaves behind may hold this open for good.
  stderr.on('data', invocation.onStderr).on('error', ignore).unref();
  // Node discards what a child's pipe still holds when it exits, unless somebody is listening.
  stdout.on('readable', ignore).on('error', ignore);
  void writeInput(child, invocation.input).catch((error: Error) => stdout.destroy(error));

  async function* output(): AsyncGenerator<Buffer> {
    yield* stdout;
    // On a busy server the timer can fire before a pending exit event is read, so wait one more turn.
    await Promise.race([exited, sleep(EXIT_MS, undefined, { ref: false }).then(() => nextTurn())]);
    if (child.process.signalCode) throw new Error(`it was killed by ${child.process.signalCode}`);
    complete = true;
  }

  void invocation.released.then((mayFinish) => {
    if (!running.has(child)) return;
    if (!mayFinish && !complete) return killGroup(child);
    // After a HEAD or a redirect nobody reads on, but the script may have work to finish.
    killTimer = setTimeout(killGroup, timeout * 1000, child);
    let discarded = 0;
    stdout.removeAllListeners('readable').on('data', ({ length }: Buffer) => {
      discarded += length;
      if (discarded > MAX_DISCARDED_BYTES) killGroup(child);
    });
    stdout.resume();
  });

  const ended = Promise.all([exited, outputClosed]).then(() => {
    // Its children must not outlive a script that has crashed, or whose input has failed.
    if (child.process.signalCode || stdout.errored) killGroup(child);
    clearTimeout(killTimer);
    running.delete(child);
  });
  return { output: output(), ended };
}

function ignore(): void {}

async function writeInput({ stdin }: Child, input: AsyncIterable<Buffer>): Promise<void> {
  // A script need not read its input.
  stdin.on('error', ignore);
  for await (const chunk of input) {
    const error = await new Promise((done) => stdin.write(chunk, done));
    if (error) return;
  }
  stdin.end();
}

function killGroup(child: Child): void {
  try {
    if (child.process.pid) process.kill(-child.process.pid, 'SIGKILL');
  } catch {
    // All of them have ended.
  }
  for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy();
}
