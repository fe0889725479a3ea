import { fork } from 'node:child_process';
import type { Supervisor } from '../supervisor/supervisor.js';
import { childExecArgv } from '../system/inspector.js';

const MARK = 'OZONED_DAEMON_CHILD';

/** Whether this process is the one that `startDaemon` left running. */
export const isDaemon = process.env[MARK] !== undefined;
delete process.env[MARK];

/** Runs the same command in a session of its own, and shows its output until it serves. Returns the exit code. */
export function startDaemon(): Promise<number> {
  const child = fork(process.argv[1] ?? '', process.argv.slice(2), {
    detached: true,
    execArgv: childExecArgv('supervisor'),
    stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    env: { ...process.env, [MARK]: '1' },
  });
  child.stdout?.pipe(process.stdout);
  child.stderr?.pipe(process.stderr);
  return new Promise((resolve, reject) => {
    // What it printed before it spoke is read in this turn of the event loop at the latest.
    child.on('message', () => setImmediate(resolve, 0));
    child.on('close', (code) => resolve(code || 1)).on('error', reject);
  });
}

/** Lets the process that started this daemon return. */
export function reportReady({ current, logger }: Supervisor): void {
  const { logDir, syslog } = current?.assignment.configuration.settings ?? {};
  if (!logDir && !syslog) logger.warn('a daemon without <logdir> or <syslog> keeps no logs');
  process.send?.('ready');
}
