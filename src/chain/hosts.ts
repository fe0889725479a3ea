import type { Failure } from '../response/http-error.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';
import type { Chain, Origin } from './chain.js';
import type { ServerContext } from './context.js';
import { type Flow, ifNext, inOrder } from './flow.js';
import type { HookTable } from './hook-table.js';
import type { HostIndex, HostPattern } from './host-filter.js';
import { NOT_FOUND, type Passage } from './passage.js';
import { runChain, runHooks } from './run.js';
import type { Settings } from './settings.js';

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
  readonly afterwork: Set<Promise<void>>;
  readonly maxRetries: number;
  readonly debug: boolean;
  readonly context: ServerContext;
}

/** The whole way of a request up to its response. A `refusal` stands in for all but the last hooks. Never throws. */
export function runRequest(passage: Passage, refusal: Failure | undefined): Awaitable<Flow> {
  if (refusal) passage.failure = refusal;
  const flow = refusal ? 'stop-all' : ifNext(runHooks('onRequest', passage), () => runHosts(passage));
  return andThen(flow, (last) => (last === 'close' || last === 'abandon' ? last : runHooks('onPreResponse', passage)));
}

/** Tries the matching hosts in order, from the first again after each `retry-with`. */
function runHosts(passage: Passage): Awaitable<Flow> {
  const { host, port } = passage.request;
  const flow = inOrder(passage.program.hosts.matching(host, port), runHost, passage);
  return andThen(flow, (last) => (last === 'retry' ? retry(passage) : last));
}

function runHost(host: Host, passage: Passage): Awaitable<Flow> {
  const outer = passage.request;
  passage.tracer?.enter(host, host.label);
  if (outer.settings !== host.settings) passage.request = outer.with({ settings: host.settings });
  return andThen(runChain(host.chain, passage), (flow) => {
    passage.tracer?.leave();
    passage.request = outer;
    const goesOn = flow === 'next' || flow === 'stop-site' || flow === 'stop-host';
    if (!goesOn) return flow;
    return passage.response ? 'stop-all' : 'next';
  });
}

function retry(passage: Passage): Awaitable<Flow> {
  const { latest, program } = passage;
  if (++passage.retries > program.maxRetries) {
    const message = `more than ${program.maxRetries} retries: the rules loop, or <maxretries> is too low`;
    program.context.logger.error({ url: latest.url }, message);
    passage.failure = { status: 500 };
    return 'stop-all';
  }
  passage.failure = NOT_FOUND;
  passage.changeRequest(latest.with({ sitePath: '/', subPath: latest.path.slice(1), settings: program.settings }));
  passage.tracer?.retried(passage.request);
  return runHosts(passage);
}
