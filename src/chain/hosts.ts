import type { ServerContext } from '../api/context.js';
import type { Settings } from '../api/settings.js';
import type { HostIndex, HostPattern } from '../patterns/host-filter.js';
import type { Failure } from '../response/http-error.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';
import type { Chain, Origin } from './chain.js';
import { type Flow, ifNext, inOrder } from './flow.js';
import type { HookTable } from './hook-table.js';
import { runChain, runHooks } from './run.js';
import { NOT_FOUND, type RequestState } from './state.js';

export interface Host extends Origin {
  readonly label: string;
  readonly filter: readonly HostPattern[];
  readonly settings: Settings;
  readonly chain: Chain;
}

/** A whole compiled configuration. */
export interface Program {
  readonly hosts: HostIndex<Host>;
  /** What a request has before it enters a host. */
  readonly settings: Settings;
  readonly hooks: HookTable;
  /** The `onPostResponse` hooks that are running, for a server that stops to wait for. */
  readonly pendingHooks: Set<Promise<void>>;
  readonly maxRetries: number;
  readonly debug: boolean;
  readonly context: ServerContext;
}

/** The whole way of a request up to its response. A `refusal` stands in for all but the last hooks. Never throws. */
export function runRequest(state: RequestState, refusal: Failure | undefined): Awaitable<Flow> {
  if (refusal) state.failure = refusal;
  const flow = refusal ? 'stop-all' : ifNext(runHooks('onRequest', state), () => runHosts(state));
  return andThen(flow, (last) => (last === 'close' || last === 'abandon' ? last : runHooks('onPreResponse', state)));
}

/** Tries the matching hosts in order, from the first again after each `retry-with`. */
function runHosts(state: RequestState): Awaitable<Flow> {
  const { host, port } = state.request;
  const flow = inOrder(state.program.hosts.matching(host, port), runHost, state);
  return andThen(flow, (last) => (last === 'retry' ? retry(state) : last));
}

function runHost(host: Host, state: RequestState): Awaitable<Flow> {
  const outer = state.request;
  state.tracer?.enter(host, host.label);
  if (outer.settings !== host.settings) state.request = outer.with({ settings: host.settings });
  return andThen(runChain(host.chain, state), (flow) => {
    state.tracer?.leave();
    state.request = outer;
    const goesOn = flow === 'next' || flow === 'stop-site' || flow === 'stop-host';
    if (!goesOn) return flow;
    return state.response ? 'stop-all' : 'next';
  });
}

function retry(state: RequestState): Awaitable<Flow> {
  const { latest, program } = state;
  if (++state.retries > program.maxRetries) {
    const message = `more than ${program.maxRetries} retries: the rules loop, or <maxretries> is too low`;
    program.context.logger.error({ url: latest.url }, message);
    state.failure = { status: 500 };
    return 'stop-all';
  }
  state.failure = NOT_FOUND;
  state.changeRequest(latest.with({ sitePath: '/', subPath: latest.path.slice(1), settings: program.settings }));
  state.tracer?.retried(state.request);
  return runHosts(state);
}
