/**
 * Verifies password hashes, which are slow by design, one at a time on a thread of their own.
 *
 * Identical checks share one job (single-flight). Jobs are queued fairly: round-robin between owners of password files,
 * and within each owner between client addresses, so a flood mostly delays its own sender. A full queue answers 503.
 */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { HttpError, type Request } from 'ozoned';

export interface HashCheck {
  /** A digest of the login, password and hash, which identifies identical checks. */
  readonly attempt: string;
  readonly password: string;
  readonly hash: string;
}

interface Job {
  readonly check: HashCheck;
  /** The signals of the requests that wait for it. */
  readonly signals: AbortSignal[];
  resolve(right: boolean | Promise<boolean>): void;
}

const MAX_PER_CLIENT = 32;
const MAX_PER_OWNER = 256;

/** Waiting jobs by owner, then by client address. */
const queues = new Map<string, Map<string, Job[]>>();
const pending = new Map<string, { job: Job; result: Promise<boolean> }>();
let thread: Worker | undefined;
let working = false;

/** Checks a password against a hash. Checks with the same `owner` share one turn in the round-robin. */
export function verifyHash(check: HashCheck, owner: string, { remoteAddress, signal }: Request): Promise<boolean> {
  const same = pending.get(check.attempt);
  if (same) {
    same.job.signals.push(signal);
    return same.result;
  }
  const clients = queues.get(owner) ?? new Map<string, Job[]>();
  dropAbandoned(clients);
  const jobs = clients.get(remoteAddress) ?? [];
  if (jobs.length >= MAX_PER_CLIENT || [...clients.values()].flat().length >= MAX_PER_OWNER) {
    throw new HttpError(503, 'too many passwords are being tried', { headers: { 'retry-after': '1' } });
  }
  const job: Job = { check, signals: [signal], resolve() {} };
  const result = new Promise<boolean>((resolve) => {
    job.resolve = resolve;
  });
  pending.set(check.attempt, { job, result });
  queues.set(owner, clients.set(remoteAddress, [...jobs, job]));
  if (!working) void work();
  return result;
}

/** Removes the jobs whose clients have all disconnected. */
function dropAbandoned(clients: Map<string, Job[]>): void {
  for (const [client, jobs] of clients) {
    const wanted = jobs.filter((job) => {
      if (job.signals.some(({ aborted }) => !aborted)) return true;
      pending.delete(job.check.attempt);
      job.resolve(false);
      return false;
    });
    if (wanted.length > 0) clients.set(client, wanted);
    else clients.delete(client);
  }
}

async function work(): Promise<void> {
  working = true;
  // An entry that is deleted and set again goes to the back, where this loop meets it once more.
  for (const [owner, clients] of queues) {
    const job = takeNext(clients);
    if (job) {
      const result = checkInThread(job.check);
      job.resolve(result);
      await result.catch(() => (thread = undefined));
      pending.delete(job.check.attempt);
    }
    queues.delete(owner);
    if (clients.size > 0) queues.set(owner, clients);
  }
  thread?.unref();
  working = false;
}

/** The first client's first job. That client goes to the back. */
function takeNext(clients: Map<string, Job[]>): Job | undefined {
  dropAbandoned(clients);
  const [client, [job, ...later]] = clients.entries().next().value ?? ['', []];
  clients.delete(client);
  if (later.length > 0) clients.set(client, later);
  return job;
}

async function checkInThread(check: HashCheck): Promise<boolean> {
  thread ??= new Worker(new URL('./hash-thread.js', import.meta.url), { execArgv: [] });
  thread.ref();
  thread.postMessage(check);
  return (await once(thread, 'message'))[0] === true;
}
