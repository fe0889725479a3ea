/**
 * The watchdog that detects a worker whose event loop is blocked.
 *
 * The supervisor keeps one ping outstanding per worker. At each tick of a timer, it sends a new ping if the last was
 * answered, and otherwise adds the tick to the worker's blocked time. When that reaches the timeout, the worker hangs.
 *
 * An overloaded machine must not look like a hang. So time is counted in ticks, not read from a clock, and a pause of
 * the supervisor counts as one tick however long it is. On Linux, a runnable worker is charged only for the processor
 * time that it really got.
 */
import { readFileSync } from 'node:fs';
import { ConfigError } from '../../base/diagnostics/problem.js';

const DEFAULT_SECONDS = 15;
const MAX_INTERVAL_MS = 1000;
const MIN_TICKS = 10;
/** The unit of processor time in `/proc/PID/stat`. */
const JIFFY_MS = 10;

/** For how many seconds a worker's event loop may be blocked. 0 means for ever. */
export function hangTimeout(): number {
  const text = process.env.OZONED_HANG_TIMEOUT;
  if (!text) return DEFAULT_SECONDS;
  if (/^\d+(\.\d+)?$/.test(text)) return Number(text);
  throw new ConfigError({ message: `OZONED_HANG_TIMEOUT must be a number of seconds, or 0 for none; got "${text}"` });
}

interface HeartbeatOptions {
  readonly pid: number;
  readonly seconds: number;
  ping(): Promise<{ readonly debugging: boolean }>;
  onHang(): void;
}

/** Calls `onHang` once if a ping stays unanswered for `seconds`. Returns the function that stops the heartbeat. */
export function startHeartbeat({ pid, seconds, ping, onHang }: HeartbeatOptions): () => void {
  if (seconds === 0) return () => {};
  const intervalMs = Math.min(MAX_INTERVAL_MS, (seconds * 1000) / MIN_TICKS);
  let waiting = false;
  let debugging = false;
  let blockedMs = 0;
  let before: ThreadState | undefined;

  function send(): void {
    waiting = true;
    blockedMs = 0;
    before = undefined;
    ping().then(
      (answer) => {
        waiting = false;
        debugging = answer.debugging;
      },
      () => {},
    );
  }

  const timer = setInterval(() => {
    if (!waiting) return send();
    // A worker whose inspector is open may be paused at a breakpoint.
    if (debugging) return;
    const now = readThreadState(pid);
    blockedMs += blockedFor(intervalMs, before, now);
    before = now;
    if (blockedMs < seconds * 1000) return;
    clearInterval(timer);
    onHang();
  }, intervalMs).unref();
  send();
  return () => clearInterval(timer);
}

interface ThreadState {
  /** The state as `ps` shows it: `R` is running or runnable, and `t` is stopped by a debugger. */
  readonly state: string;
  readonly cpuMs: number;
}

/** How much of a tick counts as blocked. Time spent waiting for a processor or stopped by a debugger does not. */
function blockedFor(intervalMs: number, before: ThreadState | undefined, now: ThreadState | undefined): number {
  if (now?.state === 't') return 0;
  if (now?.state !== 'R') return intervalMs;
  return Math.min(intervalMs, now.cpuMs - (before ?? now).cpuMs);
}

/** Reads the state of a process's main thread from `/proc`. Returns `undefined` where that is not available. */
function readThreadState(pid: number): ThreadState | undefined {
  try {
    const text = readFileSync(`/proc/${pid}/task/${pid}/stat`, 'latin1');
    const fields = text.slice(text.lastIndexOf(')') + 2).split(' ');
    const cpuMs = (Number(fields[11]) + Number(fields[12])) * JIFFY_MS;
    // Some sandboxes report no processor time.
    return cpuMs > 0 ? { state: fields[0] ?? '', cpuMs } : undefined;
  } catch {
    return undefined;
  }
}
