import type { Awaitable } from '../base/timing/awaitable.js';
import type { Flow } from './chain.js';
import type { Origin } from './origin.js';
import type { RequestState } from './state.js';

type Visit<Item> = (item: Item, state: RequestState) => Awaitable<Flow>;

/** Visits items in order while each says `next`, and makes a promise only once one of them does. */
export function inOrder<Item>(
  items: readonly Item[],
  visit: Visit<Item>,
  state: RequestState,
  from = 0,
): Awaitable<Flow> {
  for (let index = from; index < items.length; index++) {
    const flow = visit(items[index] as Item, state);
    if (flow === 'next') continue;
    if (typeof flow === 'string') return flow;
    return flow.then((later) => (later === 'next' ? inOrder(items, visit, state, index + 1) : later));
  }
  return 'next';
}

/** Goes on with `rest` if the flow so far is `next`. */
export function ifNext(flow: Awaitable<Flow>, rest: () => Awaitable<Flow>): Awaitable<Flow> {
  if (flow === 'next') return rest();
  return typeof flow === 'string' ? flow : flow.then((later) => ifNext(later, rest));
}

/** Runs a step or hook, and reports an exception as an error of its extension. */
export function attempt<Item extends Origin>(item: Item, visit: Visit<Item>, state: RequestState): Awaitable<Flow> {
  try {
    const flow = visit(item, state);
    return typeof flow === 'string' ? flow : flow.catch((error: unknown) => state.crash(item, error));
  } catch (error) {
    return state.crash(item, error);
  }
}
