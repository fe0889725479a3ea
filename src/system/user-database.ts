import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { HttpError } from '../response/http-error.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';

const USER_NAME = /^(?!\d+$)[\p{L}\p{N}_][\p{L}\p{N}_.@$-]{0,63}$/u;
const HIT_MS = 30_000;
const RENEW_MS = 15_000;
const MISS_MS = 5000;
const BATCH = 500;
const MAX_WAITING = 1000;
/** Starting a process holds up a large worker for many milliseconds, so it rests this many times as long. */
const REST_FACTOR = 10;
const MAX_REST_MS = 200;
const TIMEOUT_MS = 5000;

/** An entry of the system's user database. */
export interface UserEntry {
  readonly home: string;
  readonly uid: number;
}

// Misses have a cache of their own, so that a flood of invented names cannot push real users out.
const homes = new LRUCache<string, UserEntry>({ max: 50_000, ttl: HIT_MS });
const misses = new LRUCache<string, true>({ max: 10_000, ttl: MISS_MS });

interface Question {
  readonly answer: Promise<UserEntry | undefined>;
  settle(entry: Awaitable<UserEntry | undefined>): void;
}

const waiting = new Map<string, Question>();
let asking = false;

export function homeDirectory(name: string): Awaitable<string | undefined> {
  return andThen(findUser(name), (entry) => entry?.home);
}

/** The names of all accounts, as far as the user database lists them. */
export async function listUsers(): Promise<string[]> {
  return [...(await readDatabase([])).keys()].filter((name) => USER_NAME.test(name));
}

/**
 * Looks an account up in the system's user database, so LDAP users count. One `getent` runs at a time
 * and answers for all names that have gathered meanwhile.
 */
export function findUser(name: string): Awaitable<UserEntry | undefined> {
  const home = homes.get(name);
  if (home === undefined) return USER_NAME.test(name) && !misses.has(name) ? ask(name) : undefined;
  // Asking ahead of time keeps a site in use from ever waiting, and lets many names share a process.
  const ages = homes.getRemainingTTL(name) < HIT_MS - RENEW_MS;
  if (ages && !waiting.has(name) && waiting.size < MAX_WAITING / 2) ask(name).catch(() => {});
  return home;
}

function ask(name: string): Promise<UserEntry | undefined> {
  let question = waiting.get(name);
  if (!question) {
    if (waiting.size >= MAX_WAITING) throw new HttpError(503, 'too many user look-ups at once');
    let settle: Question['settle'] = () => {};
    const answer = new Promise<UserEntry | undefined>((resolve) => {
      settle = resolve;
    });
    question = { answer, settle };
    waiting.set(name, question);
    if (!asking) void askAll();
  }
  return question.answer;
}

async function askAll(): Promise<void> {
  asking = true;
  while (waiting.size > 0) {
    const batch = [...waiting].slice(0, BATCH);
    const startedAt = performance.now();
    const answers = readDatabase(batch.map(([name]) => name));
    const rest = Math.min(MAX_REST_MS, REST_FACTOR * (performance.now() - startedAt));
    for (const [name, { settle }] of batch) settle(answers.then((found) => remember(name, found.get(name))));
    await answers.catch(() => {});
    for (const [name] of batch) waiting.delete(name);
    await sleep(rest);
  }
  asking = false;
}

function remember(name: string, entry: UserEntry | undefined): UserEntry | undefined {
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
    // "No such user" would let the request fall through to steps that know nothing of the user's rules.
    throw new HttpError(503, 'the user database does not answer', { cause });
  });
  const entries = text.split('\n').map((line) => line.split(':'));
  return new Map(entries.map(([name = '', , uid, , , home = '']) => [name, { home, uid: Number(uid) }]));
}
