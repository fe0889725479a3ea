import { fileURLToPath } from 'node:url';
import { onTestFinished, vi } from 'vitest';
import { HELD_SECONDS, holdTimeouts } from './held-timeouts.cjs';

export { HELD_SECONDS };

/** Until the test ends, this process's timeouts of `HELD_SECONDS` expire on `expire()`. */
export function heldTimeouts() {
  const held = holdTimeouts();
  onTestFinished(held.restore);
  return held;
}

/** A file of a test's tree. A process that preloads it lets its timeouts of `HELD_SECONDS` expire on SIGWINCH. */
export const EXPIRE_ON_SIGWINCH = `
const held = require(${JSON.stringify(fileURLToPath(new URL('held-timeouts.cjs', import.meta.url)))}).holdTimeouts();
process.on('SIGWINCH', () => held.expire());`;

/**
 * Until the test ends, time passes in steps of 10 ms, at most one for each turn of the event loop. However long this
 * process waits for a processor, a client and a server in it both get their turns before a timeout expires.
 */
export function steppedClock(toFake = ['performance', 'setTimeout', 'clearTimeout', 'setInterval', 'clearInterval']) {
  vi.useFakeTimers({ toFake, shouldAdvanceTime: true, advanceTimeDelta: 10 });
  onTestFinished(() => vi.useRealTimers());
}

/**
 * The parts of a configuration whose workers never find a connection idle for too long. A replaced worker closes one
 * that has been idle for five seconds, and on a busy machine a reload can take longer than that.
 */
export const NEVER_IDLE = {
  server: '<extension module="never-idle.mjs"/>',
  files: { 'never-idle.mjs': "performance.now = () => 0; export default { name: 'never-idle' };" },
};
