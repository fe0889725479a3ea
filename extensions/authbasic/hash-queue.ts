import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { HttpError, type Request } from 'ozoned';

export interface Question {
  /** The same for questions that are the same. */
  readonly attempt: string;
  readonly password: string;
  readonly hash: string;
}

interface Job {
  readonly question: Question;
  /** Those who wait for it. */
  readonly signals: AbortSignal[];
  resolve(right: boolean | Promise<boolean>): void;
}

const MAX_PER_CLIENT = 32;
const MAX_PER_OWNER = 256;

/** Waiting jobs by owner, then by client. Both take turns, so a flood delays its own sender most. */
const queues = new Map<string, Map<string, Job[]>>();
const pending = new Map<string, { job: Job; answer: Promise<boolean> }>();
let thread: Worker | undefined;
let working = false;

/**
 * Checks a password against a hash on a thread of its own, so that the server goes on serving. Questions with the same
 * `owner` share one turn.
 */
export function verifyHash(question: Question, owner: string, { remoteAddress, signal }: Request): Promise<boolean> {
  const same = pending.get(question.attempt);
  if (same) {
    same.job.signals.push(signal);
    return same.answer;
  }
  const clients = queues.get(owner) ?? new Map<string, Job[]>();
  dropAbandoned(clients);
  const jobs = clients.get(remoteAddress) ?? [];
  if (jobs.length >= MAX_PER_CLIENT || [...clients.values()].flat().length >= MAX_PER_OWNER) {
    throw new HttpError(503, 'too many passwords are being tried', { headers: { 'retry-after': '1' } });
  }
  const job: Job = { question, signals: [signal], resolve() {} };
  const answer = new Promise<boolean>((resolve) => {
    job.resolve = resolve;
  });
  pending.set(question.attempt, { job, answer });
  queues.set(owner, clients.set(remoteAddress, [...jobs, job]));
  if (!working) void work();
  return answer;
}

/** Frees the places of those whose clients have all left. */
function dropAbandoned(clients: Map<string, Job[]>): void {
  for (const [client, jobs] of clients) {
    const wanted = jobs.filter((job) => {
      if (job.signals.some(({ aborted }) => !aborted)) return true;
      pending.delete(job.question.attempt);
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
      const answer = askThread(job.question);
      job.resolve(answer);
      await answer.catch(() => (thread = undefined));
      pending.delete(job.question.attempt);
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

async function askThread(question: Question): Promise<boolean> {
  thread ??= new Worker(new URL('./hash-thread.js', import.meta.url), { execArgv: [] });
  thread.ref();
  thread.postMessage(question);
  return (await once(thread, 'message'))[0] === true;
}
