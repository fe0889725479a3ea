import { execFile } from 'node:child_process';
import { LRUCache } from 'lru-cache';
import { HttpError } from '../api/http-error.js';
import { Semaphore } from '../base/timing/semaphore.js';
import { findUser } from './user-database.js';

const KEEP_MS = 30_000;
const TIMEOUT_MS = 5000;

const known = new LRUCache<string, Promise<string[]>>({ maxSize: 10_000, sizeCalculation: () => 1, ttl: KEEP_MS });
const turns = new Semaphore(2, {
  maxWaiting: 1000,
  refusal: () => new HttpError(503, 'too many group look-ups at once'),
});

/**
 * The names of an account's Unix groups, its primary one included; none if there is no such account. Results are cached
 * for 30 seconds. Rejects with a 503 if the user database does not answer.
 *
 * @example
 * const isStaff = (await groupsOf('ann')).includes('staff');
 */
export async function groupsOf(name: string): Promise<readonly string[]> {
  if (!(await findUser(name))) return [];
  let groups = known.get(name);
  if (!groups) {
    groups = turns.run(() => readGroups(name));
    known.set(name, groups);
    groups.catch(() => known.delete(name));
  }
  return groups;
}

/** `id` also finds the groups of a directory service that does not list their members. */
function readGroups(name: string): Promise<string[]> {
  // Only GNU's has -z, which keeps "domain users" from being read as two groups.
  const [flags, separator] = process.platform === 'linux' ? ['-Gnz', '\0'] : ['-Gn', /\s/];
  return new Promise((resolve, reject) => {
    execFile('id', [flags, '--', name], { timeout: TIMEOUT_MS, killSignal: 'SIGKILL' }, (cause, output) => {
      const someUnnamed = cause?.code === 1 && output !== '';
      if (!cause || someUnnamed) resolve(output.split(separator).filter(Boolean));
      else reject(new HttpError(503, 'the user database does not answer', { cause }));
    });
  });
}
