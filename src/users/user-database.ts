import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { HttpError } from '../api/http-error.js';
import { type Awaitable, andThen } from '../base/timing/awaitable.js';

const USER_NAME = /^(?!\d+$)[\p{L}\p{N}_][\p{L}\p{N}_.@$-]{0,63}$/u;
const HIT_MS = 30_000;
const RENEW_MS = 15_000;
/** Names that are due for renewal are gathered for this long. One `getent` for each few took 5% of a busy server's time. */
const GATHER_MS = 2000;
const MISS_MS = 5000;
const BATCH = 500;
const MAX_WAITING = 1000;
/** Spawning blocks a large worker for many milliseconds. Between batches, wait this many times as long as it took. */
const PAUSE_FACTOR = 10;
const MAX_PAUSE_MS = 200;
const TIMEOUT_MS = 5000;

/** An entry of the system's user database. */
export interface UserEntry {
  readonly home: string;
  readonly uid: number;
}

// Misses have a cache of their own, so that a flood of invented names cannot push real users out.
// With `max` in place of `maxSize`, every process would allocate all the slots as it starts.
const homes = new LRUCache<string, UserEntry>({ maxSize: 50_000, sizeCalculation: () => 1, ttl: HIT_MS });
const misses = new LRUCache<string, true>({ maxSize: 10_000, sizeCalculation: () => 1, ttl: MISS_MS });

interface PendingLookup {
  readonly answer: Promise<UserEntry | undefined>;
  settle(entry: Awaitable<UserEntry | undefined>): void;
}

const waiting = new Map<string, PendingLookup>();
const due = new Set<string>();
let processing = false;

export function homeDirectory(name: string): Awaitable<string | undefined> {
  return andThen(findUser(name), (entry) => entry?.home);
}

/** The names of all accounts, as far as the user database lists them. */
export async function listUsers(): Promise<string[]> {
  return [...(await readDatabase([])).keys()].filter((name) => USER_NAME.test(name));
}

/**
 * Looks an account up with `getent`, so that LDAP users are found too. Results are cached. Concurrent look-ups of a
 * name share one query (single-flight), and one `getent` at a time answers all queued names.
 */
export function findUser(name: string): Awaitable<UserEntry | undefined> {
  const home = homes.get(name);
  if (home === undefined) return USER_NAME.test(name) && !misses.has(name) ? enqueue(name) : undefined;
  // Refresh ahead of expiry, so that an active site never waits and many names share one `getent`.
  const isDueForRefresh = homes.getRemainingTTL(name) < HIT_MS - RENEW_MS;
  if (isDueForRefresh && due.size === 0) setTimeout(refresh, GATHER_MS).unref();
  if (isDueForRefresh) due.add(name);
  return home;
}

function refresh(): void {
  for (const name of due) if (waiting.size < MAX_WAITING / 2) enqueue(name).catch(() => {});
  due.clear();
}

function enqueue(name: string): Promise<UserEntry | undefined> {
  let lookup = waiting.get(name);
  if (!lookup) {
    if (waiting.size >= MAX_WAITING) throw new HttpError(503, 'too many user look-ups at once');
    let settle: PendingLookup['settle'] = () => {};
    const answer = new Promise<UserEntry | undefined>((resolve) => {
      settle = resolve;
    });
    lookup = { answer, settle };
    waiting.set(name, lookup);
    if (!processing) void processQueue();
  }
  return lookup.answer;
}

async function processQueue(): Promise<void> {
  processing = true;
  while (waiting.size > 0) {
    const batch = [...waiting].slice(0, BATCH);
    const startedAt = performance.now();
    const answers = readDatabase(batch.map(([name]) => name));
    const pauseMs = Math.min(MAX_PAUSE_MS, PAUSE_FACTOR * (performance.now() - startedAt));
    for (const [name, { settle }] of batch) settle(answers.then((found) => cacheResult(name, found.get(name))));
    await answers.catch(() => {});
    for (const [name] of batch) waiting.delete(name);
    await sleep(pauseMs);
  }
  processing = false;
}

function cacheResult(name: string, entry: UserEntry | undefined): UserEntry | undefined {
  if (entry?.home.startsWith('/')) {
    homes.set(name, entry);
    return entry;
  }
  homes.delete(name);
  misses.set(name, true);
  return undefined;
}

async function readDatabase(names: readonly string[]): Promise<Map<string, UserEntry>> {
  const text = await new Promise<string>((resolve, reject) => {
    execFile(
      'getent',
      ['passwd', '--', ...names],
      { timeout: TIMEOUT_MS, killSignal: 'SIGKILL', maxBuffer: 2 ** 26 },
      (error, output) => {
        const someUnknown = error?.code === 2;
        if (!error || someUnknown) resolve(output);
        else if (error.code === 'ENOENT') resolve(readFile('/etc/passwd', 'utf8'));
        else reject(error);
      },
    );
  }).catch((cause: unknown) => {
    // Reporting "no such user" would let the request fall through to steps that do not apply the user's rules.
    throw new HttpError(503, 'the user database does not answer', { cause });
  });
  const entries = text.split('\n').map((line) => line.split(':'));
  return new Map(entries.map(([name = '', , uid, , , home = '']) => [name, { home, uid: Number(uid) }]));
}
