/**
 * On SIGUSR1, Node opens its inspector, through which any local user can run code in the process. Adding a listener for
 * the signal prevents that, but a signal may arrive during start-up, before the listener exists.
 */
import { requirePackage } from '../require.js';

/** Whoever reaches an inspector can run code, so it never listens beyond loopback. */
export const INSPECTOR_HOST = '127.0.0.1';

const ASKED_FOR = /(^|[\s"])--inspect([-_](brk|wait))?([=\s"]|$)/;
/** No TCP socket can be bound to an IPv6 multicast address, so an inspector that is to listen there fails to open. */
const UNBINDABLE = '--inspect-port=[ff02::1]:0';
/** Node takes the signal on another thread, so the inspector may open a moment after the listener was added. */
const RECHECK_MS = [10, 100];

let wasAskedFor = ASKED_FOR.test([...process.execArgv, process.env.NODE_OPTIONS ?? ''].join(' '));
const inspector = process.features.inspector
  ? requirePackage<typeof import('node:inspector')>('node:inspector')
  : undefined;

const ignore = (): void => {};

export const isInspectorOpen = (): boolean => inspector?.url() !== undefined;

/** Opens the inspector on a loopback port that the system chooses, and returns the port. */
export function openInspector(): number {
  wasAskedFor = true;
  if (isInspectorOpen()) inspector?.close();
  inspector?.open(0, INSPECTOR_HOST);
  const url = inspector?.url();
  if (!url) throw new Error('the inspector did not open');
  return Number(new URL(url).port);
}

/** Makes SIGUSR1 harmless for good, and closes an inspector that it has opened while this process was starting. */
export function disarmSigusr1(): void {
  if (process.listeners('SIGUSR1').includes(ignore)) return;
  process.on('SIGUSR1', ignore);
  // Without a listener the signal would kill the process. This runs before Node sees that none is left.
  (process as NodeJS.EventEmitter).prependListener('removeListener', (event: unknown, listener: unknown) => {
    if (event === 'SIGUSR1' && listener === ignore) process.on('SIGUSR1', ignore);
  });
  if (wasAskedFor) return;
  const close = (): void => {
    if (!wasAskedFor && isInspectorOpen()) inspector?.close();
  };
  // Node acts on one signal twice: at once, and when the event loop next polls, which is before the second immediate.
  const closeAroundPoll = (): void => {
    close();
    setImmediate(() => {
      close();
      setImmediate(close);
    });
  };
  closeAroundPoll();
  for (const ms of RECHECK_MS) setTimeout(closeAroundPoll, ms).unref();
}

/** Node's options for a child process, with which SIGUSR1 opens no inspector even while the child starts. */
export function childExecArgv(role: 'supervisor' | 'worker'): string[] {
  // With --disable-sigusr1 the signal never reaches a listener, and a supervisor needs it.
  const canDisable = role === 'worker' && process.allowedNodeEnvironmentFlags.has('--disable-sigusr1');
  if (canDisable) return [...process.execArgv, '--disable-sigusr1'];
  return wasAskedFor || !inspector ? process.execArgv : [...process.execArgv, UNBINDABLE];
}
