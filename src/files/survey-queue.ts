/**
 * Surveys the places that one turn of the event loop asks for. Handing each `lstat` to Node's pool costs several times
 * the call itself, so a busy server gives whole batches to a thread of its own: twice the rate over many small files.
 */
import { lstat } from 'node:fs';
import { Worker } from 'node:worker_threads';
import type { Place } from '../paths/place.js';
import { type Finding, type Look, surveyor } from './survey.js';

/** A quiet server never starts the thread. */
const MIN_BATCH = 8;
/** One slow disk must not hold up the rest of its batch. Those go to the pool, as does everything for a while. */
const PATIENCE_MS = 50;
const BACK_OFF_MS = 1000;

interface Question {
  readonly place: Place;
  readonly answer: (finding: Finding) => void;
}

let gathered: Question[] = [];
let thread: Worker | undefined;
let state: 'off' | 'ready' | 'unavailable' = 'off';
/** The batches that the thread owes answers to, oldest first. */
const sent: { questions: Question[]; timer: NodeJS.Timeout }[] = [];
let avoidUntil = 0;

export function survey(place: Place): Promise<Finding> {
  return new Promise((answer) => {
    if (gathered.push({ place, answer }) === 1) setImmediate(dispatch);
  });
}

function dispatch(): void {
  const questions = gathered;
  gathered = [];
  if (questions.length >= MIN_BATCH && state === 'off') startThread();
  if (state !== 'ready' || performance.now() < avoidUntil) {
    askPool(questions);
    return;
  }
  // If it is this thread that was held up, the answer comes in between the timer and the immediate.
  sent.push({ questions, timer: setTimeout(() => setImmediate(giveUp, questions), PATIENCE_MS) });
  thread?.postMessage(questions.map(({ place }) => `${place.path}\0${place.base}`).join('\0'));
}

function giveUp(questions: Question[]): void {
  if (!sent.some((batch) => batch.questions === questions)) return;
  avoidUntil = Number.POSITIVE_INFINITY;
  askPool(questions);
}

function startThread(): void {
  state = 'unavailable';
  try {
    thread = new Worker(new URL('./survey-thread.js', import.meta.url), { execArgv: [] });
  } catch {
    return;
  }
  thread.on('message', (findings: string) => {
    state = 'ready';
    const batch = sent.shift();
    if (avoidUntil === Number.POSITIVE_INFINITY && sent.length === 0) avoidUntil = performance.now() + BACK_OFF_MS;
    clearTimeout(batch?.timer);
    for (const [index, finding] of findings.split(' ').entries()) batch?.questions[index]?.answer(finding as Finding);
  });
  // The pool gives the same answers, and the timers hand it whatever was under way.
  thread.on('error', () => {
    state = 'unavailable';
  });
  thread.unref();
  // Its answer to this shows that it runs.
  thread.postMessage('/\0/');
}

const lookInPool: Look = (path) =>
  new Promise((resolve) =>
    lstat(path, (error, stats) => resolve(error ? (error.code === 'ENOENT' ? 'missing' : 'unsure') : stats)),
  );

function askPool(questions: readonly Question[]): void {
  const ask = surveyor(lookInPool);
  for (const { place, answer } of questions) void Promise.resolve(ask(place)).then(answer);
}
