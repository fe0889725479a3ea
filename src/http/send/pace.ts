import { setTimeout as sleep } from 'node:timers/promises';
import type { Exchange } from '../exchange/exchange.js';

/** Writes a piece of a body, and tells whether the socket took it. */
export type Write = (piece: Uint8Array) => Promise<boolean>;

/** What a step may put into `request.locals.bandwidthLimit`: `rate` bytes a second, once `after` bytes are sent. */
interface BandwidthLimit {
  readonly rate: number;
  readonly after: number;
}

/** The size of the token bucket, in time. A client that has paused cannot make up for more than this. */
const BURST_MS = 100;

export function bandwidthLimitOf({ locals }: Exchange): BandwidthLimit | undefined {
  const given = locals?.bandwidthLimit as Partial<BandwidthLimit> | undefined;
  if (!given) return undefined;
  const { rate = 0, after = 0 } = given;
  return rate >= 1 && Number.isFinite(rate) ? { rate, after } : undefined;
}

/** Slows `write` down to a limit. The caller must wait for each piece before it writes the next. */
export function paced(write: Write, { rate, after }: BandwidthLimit): Write {
  const sliceBytes = Math.ceil((rate * BURST_MS) / 1000);
  let free = after;
  let paidUntil = performance.now();
  return async (piece) => {
    for (let at = 0; at < piece.length; ) {
      const slice = piece.subarray(at, at + (free >= 1 ? free : sliceBytes));
      const now = performance.now();
      if (free >= 1) {
        free -= slice.length;
        paidUntil = now;
      } else {
        paidUntil = Math.max(paidUntil, now - BURST_MS) + (slice.length * 1000) / rate;
        if (paidUntil - now >= 1) await sleep(paidUntil - now);
      }
      if (!(await write(slice))) return false;
      at += slice.length;
    }
    return true;
  };
}
