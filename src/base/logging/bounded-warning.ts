import type { Logger } from './logger.js';

const WINDOW_MS = 60_000;
const MAX_LINES = 10;
const MAX_LENGTH = 1000;

/** `cause` tells which warnings are repetitions of each other. */
type Warn = (logger: Logger, cause: string, details: object, message: string) => void;

/**
 * Makes the function that logs one kind of warning which clients can provoke. In a minute, it logs each cause once, and
 * ten causes at most. The next line tells how many were left out, as `suppressed`.
 */
export function boundedWarning(): Warn {
  const windows = new WeakMap<Logger, { ends: number; causes: Set<string>; suppressed: number }>();
  return (logger, cause, details, message) => {
    const now = performance.now();
    let window = windows.get(logger);
    if (!window || now >= window.ends) {
      window = { ends: now + WINDOW_MS, causes: new Set(), suppressed: window?.suppressed ?? 0 };
      windows.set(logger, window);
    }
    if (window.causes.has(cause) || window.causes.size >= MAX_LINES) {
      window.suppressed++;
      return;
    }
    window.causes.add(cause);
    const half = MAX_LENGTH / 2;
    const text = message.length > MAX_LENGTH ? `${message.slice(0, half)}...${message.slice(-half)}` : message;
    logger.warn({ ...details, suppressed: window.suppressed || undefined }, text);
    window.suppressed = 0;
  };
}
