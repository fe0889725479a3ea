import pLimit from 'p-limit';
import { HttpError } from '../chain/http-error.js';
import type { Request } from '../chain/request.js';

const MAX_WAITING = 64;

const slots = pLimit(2);

/** A long listing stays in memory until it has been sent, so only a few exist at once. The slot ends with the request. */
export function takeListingSlot(request: Request): Promise<void> {
  if (slots.pendingCount >= MAX_WAITING) {
    throw new HttpError(503, 'too many long listings at once', { headers: { 'retry-after': '5' } });
  }
  const ended = new Promise<void>((resolve) => request.defer(resolve));
  const taken = new Promise<void>((resolve) => {
    void slots(() => {
      resolve();
      return ended;
    });
  });
  return Promise.race([taken, ended]);
}
