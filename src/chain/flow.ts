import type { Awaitable } from '../timing/awaitable.js';
import type { Origin } from './chain.js';
import type { Passage } from './passage.js';
import { Stopwatch } from './stopwatch.js';

/** What is left of an answer once it has been applied to the passage: where to go on. */
export type Flow = 'next' | 'stop-site' | 'stop-host' | 'stop-all' | 'retry' | 'close' | 'abandon';

/** So few steps on so short a URL cannot take long, and most requests to users' sites are spared the clock. */
const UNTIMED_STEPS = 24;
const UNTIMED_LENGTH = 200;

type Visit<Item> = (item: Item, passage: Passage) => Awaitable<Flow>;

/** Visits items in order while each says `next`, and makes a promise only once one of them does. */
export function inOrder<Item>(items: readonly Item[], visit: Visit<Item>, passage: Passage, from = 0): Awaitable<Flow> {
  for (let index = from; index < items.length; index++) {
    const flow = visit(items[index] as Item, passage);
    if (flow === 'next') continue;
    if (typeof flow === 'string') return flow;
    return flow.then((later) => (later === 'next' ? inOrder(items, visit, passage, index + 1) : later));
  }
  return 'next';
}

/** Goes on with `rest` if the flow so far is `next`. */
export function ifNext(flow: Awaitable<Flow>, rest: () => Awaitable<Flow>): Awaitable<Flow> {
  if (flow === 'next') return rest();
  return typeof flow === 'string' ? flow : flow.then((later) => ifNext(later, rest));
}

/** Visits something of an extension's, and lays whatever that throws at its door. A user's costly steps wait their turn. */
export function guarded<Item extends Origin>(item: Item, visit: Visit<Item>, passage: Passage): Awaitable<Flow> {
  const { share } = item;
  if (!share || isUntimed(passage)) return attempt(item, visit, passage);
  passage.stopwatch ??= new Stopwatch();
  if (!passage.stopwatch.start(share)) {
    return share.rest().then(() => (passage.request.signal.aborted ? 'close' : guarded(item, visit, passage)));
  }
  const flow = attempt(item, visit, passage);
  passage.stopwatch.stop(share);
  return flow;
}

function isUntimed(passage: Passage): boolean {
  const { path, query } = passage.request;
  return ++passage.userSteps <= UNTIMED_STEPS && path.length + query.length <= UNTIMED_LENGTH;
}

function attempt<Item extends Origin>(item: Item, visit: Visit<Item>, passage: Passage): Awaitable<Flow> {
  try {
    const flow = visit(item, passage);
    return typeof flow === 'string' ? flow : flow.catch((error: unknown) => passage.crash(item, error));
  } catch (error) {
    return passage.crash(item, error);
  }
}
