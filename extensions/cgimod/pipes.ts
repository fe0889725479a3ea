/**
 * Real pipes for a script's standard streams.
 *
 * Node gives a child sockets, which Linux does not let it reopen as `/dev/stdin` or `/dev/stderr`, and Node has no call
 * for `pipe(2)`. A named FIFO will not do: opening one blocks once its writer has left. So a shell runs a fixed pipeline
 * whose stages only print their process ids and wait, and both ends of each pipe are opened through `/proc`.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, existsSync, openSync } from 'node:fs';
import { createInterface } from 'node:readline';

/** Two file descriptors, which whoever takes the pipe must close. */
export interface Pipe {
  readonly read: number;
  readonly write: number;
}

/** One shell makes the pipes for four scripts. */
const BATCH = 12;
/** Descriptors 3 and 4 are the shell's own input and output, and 5 is the pipe from the stage before. */
const STAGE = '{ exec 5<&0; read -r pid rest </proc/self/stat; echo "$pid" >&4; read -r rest <&3; }';
const PIPELINE = `exec 3<&0 4>&1; :${` | ${STAGE}`.repeat(BATCH)}`;

const supported = process.platform === 'linux' && existsSync('/proc/self/fd') && existsSync('/bin/sh');
const spare: Pipe[] = [];
let refilling: Promise<void> | undefined;

/** Three unused pipes, or `undefined` if the system cannot supply them. Node's sockets must then do. */
export async function takePipes(): Promise<Record<'stdin' | 'stdout' | 'stderr', Pipe> | undefined> {
  if (!supported) return undefined;
  try {
    while (spare.length < 3) {
      refilling ??= refill().finally(() => {
        refilling = undefined;
      });
      await refilling;
    }
  } catch {
    return undefined;
  }
  const [stdin, stdout, stderr] = spare.splice(0, 3) as [Pipe, Pipe, Pipe];
  return { stdin, stdout, stderr };
}

async function refill(): Promise<void> {
  const shell = spawn('/bin/sh', ['-c', PIPELINE], { cwd: '/', env: {}, stdio: ['pipe', 'pipe', 'ignore'] });
  await once(shell, 'spawn');
  const exited = once(shell, 'exit');
  const made: Pipe[] = [];
  try {
    for await (const pid of createInterface(shell.stdout)) {
      if (made.push(openPipe(`/proc/${pid}/fd/5`)) === BATCH) return;
    }
    throw new Error('the shell ended early');
  } finally {
    shell.stdin.destroy();
    shell.stdout.destroy();
    // The stages hold the pipes open until they end.
    await exited;
    spare.push(...made);
  }
}

function openPipe(path: string): Pipe {
  const read = openSync(path, constants.O_RDONLY);
  try {
    return { read, write: openSync(path, constants.O_WRONLY) };
  } catch (error) {
    closeSync(read);
    throw error;
  }
}
