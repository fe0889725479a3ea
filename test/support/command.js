import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { onTestFinished, vi } from 'vitest';
import { inProcess, runsInProcess } from './in-process.js';

export const PROJECT = fileURLToPath(new URL('../../', import.meta.url));
export const MAIN = `${PROJECT}dist/src/cli/main.js`;

/** Polls until `check` stops throwing, and returns its result. */
export const eventually = (check) => vi.waitFor(check, { timeout: 90_000, interval: 20 });

/**
 * Starts the command in `cwd`, in a process group that is killed when the test ends. `output` is all that it has
 * printed so far; `exited` resolves to its exit code.
 */
export function launch(args, cwd, { env, ...options } = {}) {
  const environment = { ...process.env, OZONED_LOAD_TIMEOUT: '600', OZONED_RUNTIME_DIR: `${cwd}/.run`, ...env };
  const child = spawn(process.execPath, [MAIN, ...args], { cwd, detached: true, env: environment, ...options });
  const running = { child, output: '', exited: new Promise((resolve) => child.on('close', resolve)) };
  for (const stream of [child.stdout, child.stderr]) {
    stream?.on('data', (chunk) => {
      running.output += chunk;
    });
  }
  onTestFinished(async () => {
    try {
      if (process.env.NODE_V8_COVERAGE) {
        // See test/coverage/save-on-signal.cjs. A process that hangs on purpose never answers.
        process.kill(-child.pid, 'SIGURG');
        await Promise.race([running.exited, sleep(3000)]);
      }
      process.kill(-child.pid, 'SIGKILL');
    } catch {
      // It has ended by itself.
    }
    await running.exited;
  });
  return running;
}

/** Runs the command to its end: in this process if it can be and there are no `options` for a new one. */
export const ozoned = (args, cwd, options) =>
  !options && runsInProcess(args) ? inProcess(args, cwd) : spawned(args, cwd, options);

/** Runs the command to its end, in a process of its own. */
export async function spawned(args, cwd, options) {
  const running = launch(args, cwd, options);
  return { code: await running.exited, output: running.output };
}

/** Starts a server and waits until it serves. `port` is the first port that it prints. */
export async function serve(args, cwd, options) {
  const running = launch(args, cwd, options);
  const serving = /Serving (?:unix:|https?:\/\/\S+:(\d+))/;
  await eventually(() => {
    if (!serving.test(running.output) && running.child.exitCode === null) throw new Error('it is not serving yet');
  });
  if (!serving.test(running.output)) throw new Error(`it did not start: ${running.output}`);
  return Object.assign(running, { port: Number(serving.exec(running.output)[1]) });
}
