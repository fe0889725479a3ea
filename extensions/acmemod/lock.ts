import { randomUUID } from 'node:crypto';
import type { Store } from 'ozoned/toolkit';

/** A lock is a lease that its holder keeps renewing, so one whose holder has died is free after this long. */
const LEASE_SECONDS = 20;
const RENEWAL_MS = 5000;

/** How often a worker asks again for a lock that another holds. */
export const LOCK_POLL_MS = 250;

/** Runs `task` under a lock. Returns false at once if another holds it. */
export async function withLock(store: Store, key: string, task: () => Promise<void>): Promise<boolean> {
  const holder = randomUUID();
  const take = (ifAbsent: boolean): Promise<boolean> => store.set(key, holder, { seconds: LEASE_SECONDS, ifAbsent });
  if (!(await take(true))) return false;
  let renewal: Promise<unknown> = Promise.resolve();
  const timer = setInterval(() => {
    renewal = store
      .get(key)
      .then((current) => take(current !== holder))
      .catch(() => {});
  }, RENEWAL_MS);
  try {
    await task();
    return true;
  } finally {
    clearInterval(timer);
    await renewal;
    // If the store is down, the lease runs out instead.
    await store.delete(key, holder).catch(() => {});
  }
}
