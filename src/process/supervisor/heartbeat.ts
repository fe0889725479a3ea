/**
 * The watchdog that detects a worker whose event loop is blocked.
 *
 * The supervisor keeps one ping outstanding per worker. At each tick of a timer, it sends a new ping if the last was
 * answered, and otherwise charges the tick to the worker's allowance. When that is used up, the worker hangs.
 */
import { ConfigError } from '../../base/diagnostics/problem.js';
import { allowance, tickFor } from './allowance.js';

const DEFAULT_SECONDS = 15;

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
  let waiting = false;
  let debugging = false;
  let isUsedUp: () => boolean;

  function send(): void {
    waiting = true;
    isUsedUp = allowance(pid, seconds);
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
    if (!isUsedUp()) return;
    clearInterval(timer);
    onHang();
  }, tickFor(seconds)).unref();
  send();
  return () => clearInterval(timer);
}
