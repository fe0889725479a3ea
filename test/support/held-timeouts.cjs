/** A timeout of this many seconds is longer than any test. It expires when the test says so. */
const HELD_SECONDS = 777;

/** Tracks the timers of `HELD_SECONDS` in this process. `expire()` fires those that are pending. */
function holdTimeouts() {
  const { setTimeout, clearTimeout } = globalThis;
  const pending = new Map();
  globalThis.setTimeout = (callback, ms, ...args) => {
    const timer = setTimeout(callback, ms, ...args);
    // What is left of such a timeout counts too.
    if (ms <= HELD_SECONDS * 1000 && ms > (HELD_SECONDS - 100) * 1000) pending.set(timer, () => callback(...args));
    return timer;
  };
  globalThis.clearTimeout = (timer) => {
    pending.delete(timer);
    clearTimeout(timer);
  };
  return {
    count: () => pending.size,
    /** With `newest`, only the last one that was set. */
    expire({ newest = false } = {}) {
      for (const [timer, fire] of [...pending].slice(newest ? -1 : 0)) {
        globalThis.clearTimeout(timer);
        fire();
      }
    },
    restore: () => Object.assign(globalThis, { setTimeout, clearTimeout }),
  };
}

module.exports = { HELD_SECONDS, holdTimeouts };
