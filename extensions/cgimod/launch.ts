import { isUtf8 } from 'node:buffer';
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { Socket } from 'node:net';
import { dirname } from 'node:path';
import type { Variables } from './environment.js';
import { takePipes } from './pipes.js';
import type { Invocation } from './run-script.js';

const PATH = '/usr/local/bin:/usr/bin:/bin';

/** A script's process, and the server's ends of its standard streams. */
export interface Child {
  readonly process: ChildProcess;
  readonly stdin: Socket;
  readonly stdout: Socket;
  readonly stderr: Socket;
}

/** Starts a script in a process group of its own, so that it can be killed along with its children. */
export async function launch({ request, script, variables }: Invocation, exec: string | undefined): Promise<Child> {
  const { command, env } = withEnvironment(exec ? [exec, script.file] : [script.file], { PATH, ...variables });
  const [program, ...args] = command;
  const pipes = await takePipes();
  const theirs = pipes && [pipes.stdin.read, pipes.stdout.write, pipes.stderr.write];
  let process: ChildProcess;
  try {
    request.signal.throwIfAborted();
    process = spawn(program, args, { cwd: dirname(script.file), env, detached: true, stdio: theirs ?? 'pipe' });
    await once(process, 'spawn');
  } catch (error) {
    if (pipes) for (const fd of [pipes.stdin.write, pipes.stdout.read, pipes.stderr.read]) closeSync(fd);
    throw error;
  } finally {
    for (const fd of theirs ?? []) closeSync(fd);
  }
  if (!pipes) {
    const [stdin, stdout, stderr] = process.stdio.slice(0, 3) as [Socket, Socket, Socket];
    return { process, stdin, stdout, stderr };
  }
  const stdin = new Socket({ fd: pipes.stdin.write, readable: false, writable: true });
  // Node does the same for streams of its own.
  process.once('exit', () => stdin.destroy());
  const reader = (fd: number): Socket => new Socket({ fd, readable: true, writable: false });
  return { process, stdin, stdout: reader(pipes.stdout.read), stderr: reader(pipes.stderr.read) };
}

type Command = readonly [program: string, ...args: string[]];

/**
 * Node writes an environment only in UTF-8. Any other value is passed in octal escapes, which `printf` turns back into
 * bytes before the shell replaces itself with the script. The shell's code holds only names, never a value.
 */
function withEnvironment(command: Command, variables: Variables): { command: Command; env: Record<string, string> } {
  const env: Record<string, string> = {};
  let decode = '';
  for (const [name, value] of Object.entries(variables)) {
    const bytes = Buffer.from(value, 'latin1');
    if (isUtf8(bytes)) {
      env[name] = bytes.toString();
      continue;
    }
    env[name] = value.replace(/\W/g, (byte) => `\\0${byte.charCodeAt(0).toString(8).padStart(3, '0')}`);
    // The dot keeps a final newline from being dropped.
    decode += `${name}=$(printf %b. "$${name}"); ${name}=\${${name}%.}; `;
  }
  return { command: decode ? ['/bin/sh', '-c', `${decode}exec "$@"`, 'sh', ...command] : command, env };
}
