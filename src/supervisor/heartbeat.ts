import { readFileSync } from 'node:fs';
import { ConfigError } from '../diagnostics/problem.js';

const DEFAULT_SECONDS = 15;
const MAX_INTERVAL_MS = 1000;
const MIN_BEATS = 10;
/** The unit of processor time in `/proc`. */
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

/**
 * Pings a worker, and calls `onHang` once if a ping stays unanswered for `seconds`. Returns the function that stops it.
 * Time is counted in beats and not read from a clock, so a pause of the supervisor, however long, counts as one beat.
 */
export function startHeartbeat({ pid, seconds, ping, onHang }: HeartbeatOptions): () => void {
  if (seconds === 0) return () => {};
  const intervalMs = Math.min(MAX_INTERVAL_MS, (seconds * 1000) / MIN_BEATS);
  let waiting = false;
  let debugging = false;
  let blockedMs = 0;
  let before: ThreadState | undefined;

  function send(): void {
    [waiting, blockedMs, before] = [true, 0, undefined];
    ping().then(
      (answer) => {
        [waiting, debugging] = [false, answer.debugging];
      },
      () => {},
    );
  }

  const timer = setInterval(() => {
    if (!waiting) return send();
    // It may be at a breakpoint.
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
  /** The letter that `ps` shows. */
  readonly state: string;
  readonly cpuMs: number;
}

/** How much of a beat counts against a worker: not its wait for a processor, nor a stop by a debugger such as gdb. */
function blockedFor(intervalMs: number, before: ThreadState | undefined, now: ThreadState | undefined): number {
  if (now?.state === 't') return 0;
  if (now?.state !== 'R') return intervalMs;
  return Math.min(intervalMs, now.cpuMs - (before ?? now).cpuMs);
}

/** What Linux knows of a process's main thread. */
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
