/**
 * Time limits on a worker that an overloaded machine cannot trip.
 *
 * Time is counted in ticks, not read from a clock, so a pause of the supervisor counts as one tick however long it is.
 * On Linux, a worker that has a runnable thread is charged only for the processor time that it really got. An endless
 * loop uses up the limit by running, and an endless wait by sleeping.
 */
import { readdirSync, readFileSync } from 'node:fs';

const MAX_TICK_MS = 1000;
const MIN_TICKS = 10;
/** The unit of processor time in `/proc/PID/stat`. */
const JIFFY_MS = 10;

/** How many milliseconds apart the ticks of a limit are. */
export const tickFor = (seconds: number): number => Math.min(MAX_TICK_MS, (seconds * 1000) / MIN_TICKS);

/** Returns a function to call at each tick, which says whether the process has now used up `seconds`. */
export function allowance(pid: number | undefined, seconds: number): () => boolean {
  const tickMs = tickFor(seconds);
  let usedMs = 0;
  let before: Stat | undefined;
  return () => {
    const now = readStat(`/proc/${pid}`);
    // Some sandboxes report no processor time.
    if (!now?.cpuMs) usedMs += tickMs;
    else if (wantsProcessor(pid, now)) usedMs += Math.min(tickMs, now.cpuMs - (before ?? now).cpuMs);
    else if (now.state !== 't') usedMs += tickMs;
    before = now;
    return usedMs >= seconds * 1000;
  };
}

/** Settles as `work` does, or rejects with `timeout()` once the process has used up `seconds`. */
export function withinAllowance<T>(
  pid: number | undefined,
  seconds: number,
  work: Promise<T>,
  timeout: () => Error,
): Promise<T> {
  const isUsedUp = allowance(pid, seconds);
  let timer: NodeJS.Timeout;
  return new Promise<T>((resolve, reject) => {
    timer = setInterval(() => isUsedUp() && reject(timeout()), tickFor(seconds));
    work.then(resolve, reject);
  }).finally(() => clearInterval(timer));
}

interface Stat {
  /** As `ps` shows it: `R` is running or runnable, and `t` is stopped by a debugger. For a process, its main thread's. */
  readonly state: string;
  readonly cpuMs: number;
}

/** The main thread may be asleep until another has compiled a module or collected garbage for it. */
function wantsProcessor(pid: number | undefined, { state }: Stat): boolean {
  if (state === 'R') return true;
  try {
    return readdirSync(`/proc/${pid}/task`).some((id) => readStat(`/proc/${pid}/task/${id}`)?.state === 'R');
  } catch {
    return false;
  }
}

/** Returns `undefined` where `/proc` is not available. */
function readStat(folder: string): Stat | undefined {
  try {
    const text = readFileSync(`${folder}/stat`, 'latin1');
    const fields = text.slice(text.lastIndexOf(')') + 2).split(' ');
    return { state: fields[0] ?? '', cpuMs: (Number(fields[11]) + Number(fields[12])) * JIFFY_MS };
  } catch {
    return undefined;
  }
}
