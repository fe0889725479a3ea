import type { Request } from '../api/request.js';
import { HttpError } from '../response/http-error.js';

const SLOTS = 2;
const MAX_WAITING = 64;

interface Claim {
  readonly granted: Promise<void>;
  grant(): void;
}

/** In the order of arrival, so the first hold the slots. The key is what all copies of a request share. */
const claims = new Map<AbortSignal, Claim>();

/**
 * A long listing stays in memory until it has been sent, so only a few exist at once. A request needs one slot however
 * often it lists. Its slot, or its wait for one, ends when it does.
 */
export function takeListingSlot(request: Request): Promise<void> {
  const { signal } = request;
  const earlier = claims.get(signal);
  if (earlier) return earlier.granted;
  if (claims.size >= SLOTS + MAX_WAITING) {
    throw new HttpError(503, 'too many long listings at once', { headers: { 'retry-after': '5' } });
  }
  let grant = (): void => {};
  const granted = new Promise<void>((resolve) => {
    grant = resolve;
  });
  claims.set(signal, { granted, grant });
  request.defer(() => {
    claims.delete(signal);
    grant();
    grantFirst();
  });
  grantFirst();
  return granted;
}

function grantFirst(): void {
  for (const { grant } of [...claims.values()].slice(0, SLOTS)) grant();
}
