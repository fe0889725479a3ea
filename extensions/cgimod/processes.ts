import { type ChildProcessWithoutNullStreams as Child, spawn } from 'node:child_process';
import { once } from 'node:events';
import { access, constants } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { HttpError, stopAll } from 'ozoned';
import pLimit from 'p-limit';
import type { Backend, Call } from './gateway.js';

const MAX_RUNNING = 32;
const MAX_WAITING = 256;
const PATH = '/usr/local/bin:/usr/bin:/bin';
/** A script that has closed its output has this long to show that it did so by crashing. */
const EXIT_MS = 100;

const inTurn = pLimit(MAX_RUNNING);
const running = new Set<Child>();
process.on('exit', () => running.forEach(killGroup));

/** Runs each script as a process, itself or through the interpreter `exec`, with no shell in between. */
export function processBackend(exec: string | undefined, timeout: number): Backend {
  return {
    timeout,
    async vet({ file }, request) {
      if (
        exec ||
        (await access(file, constants.X_OK).then(
          () => true,
          () => false,
        ))
      )
        return undefined;
      request.explain?.('it is not executable');
      // `next` would offer its source to a later <static>.
      return stopAll(403);
    },
    start(call) {
      if (inTurn.pendingCount >= MAX_WAITING) {
        throw new HttpError(503, 'too many scripts are running', { headers: { 'retry-after': '1' } });
      }
      return new Promise((resolve, reject) => void inTurn(run, call, exec, timeout, resolve).catch(reject));
    },
  };
}

/** Resolves when the script's turn is over. */
async function run(
  call: Call,
  exec: string | undefined,
  timeout: number,
  started: (output: AsyncIterable<Buffer>) => void,
): Promise<void> {
  const { request, script, variables } = call;
  request.signal.throwIfAborted();
  // In a process group of its own, it can be killed along with its children.
  const child = spawn(exec ?? script.file, exec ? [script.file] : [], {
    cwd: dirname(script.file),
    env: { PATH, ...variables },
    detached: true,
  });
  await once(child, 'spawn');
  running.add(child);
  const exited = new Promise<void>((done) => child.on('exit', () => done()));
  const outputClosed = new Promise((done) => child.stdout.on('close', done));
  child.stderr.on('data', call.complain);
  void feed(child, call.input).catch((error: Error) => child.stdout.destroy(error));
  child.stdout.on('error', ignore);

  // Node discards what a child's pipe still holds when it exits, unless somebody is listening.
  child.stdout.on('readable', ignore);
  let complete = false;
  started(output(child, exited, () => (complete = true)));
  await new Promise<void>((done) => request.defer(done));

  // After a HEAD or a redirect nobody reads on, but the script may have work to finish.
  const mayFinish = complete || (call.answered() && !request.signal.aborted);
  child.stdout.removeAllListeners('readable').resume();
  if (!mayFinish) killGroup(child);
  const killer = setTimeout(killGroup, timeout * 1000, child);
  await Promise.all([exited, outputClosed]);
  clearTimeout(killer);
  running.delete(child);
}

function ignore(): void {}

async function feed({ stdin }: Child, input: AsyncIterable<Buffer>): Promise<void> {
  // A script need not read its input.
  stdin.on('error', ignore);
  for await (const chunk of input) if (await new Promise((done) => stdin.write(chunk, done))) return;
  stdin.end();
}

async function* output(child: Child, exited: Promise<void>, onComplete: () => void): AsyncGenerator<Buffer> {
  yield* child.stdout;
  await Promise.race([exited, sleep(EXIT_MS, undefined, { ref: false })]);
  if (child.signalCode) throw new Error(`it was killed by ${child.signalCode}`);
  onComplete();
}

function killGroup(child: Child): void {
  try {
    if (child.pid) process.kill(-child.pid, 'SIGKILL');
  } catch {
    // All of them have ended.
  }
  for (const stream of child.stdio) stream?.destroy();
}
