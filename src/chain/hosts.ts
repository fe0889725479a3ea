import { setImmediate as yieldTurn } from 'node:timers/promises';
import type { Failure } from '../api/http-error.js';
import type { Request } from '../api/request.js';
import type { Settings } from '../api/settings.js';
import type { AccessLog } from '../base/logging/access-log.js';
import { boundedWarning } from '../base/logging/bounded-warning.js';
import type { HostIndex, HostPattern } from '../base/patterns/host-filter.js';
import { type Awaitable, andThen } from '../base/timing/awaitable.js';
import { Refusal } from '../policy/refusal.js';
import type { Flow, Nodes } from './chain.js';
import { ifNext, inOrder } from './flow.js';
import type { Origin } from './origin.js';
import { runChain, runHooks } from './run.js';
import type { Runtime } from './state.js';
import { NOT_FOUND, type RequestState } from './state.js';
import { Trail } from './trail.js';

/** Retries that never wait are nested calls. After this many, the stack unwinds and other requests get a turn. */
const RETRIES_PER_TURN = 100;

const warnOfRefusal = boundedWarning();

export interface Host extends Origin {
  readonly label: string;
  readonly filter: readonly HostPattern[];
  readonly settings: Settings;
  readonly chain: Nodes;
  /** Whether it holds an access rule or a rate limit. */
  readonly hasRules: boolean;
  /** Present if it has an `<accesslog>`, even one that is off. */
  readonly accessLog: AccessLog | undefined;
}

/** A whole compiled configuration. */
export interface Program extends Runtime {
  readonly hosts: HostIndex<Host>;
  /** What a request has before it enters a host. */
  readonly settings: Settings;
  readonly maxRetries: number;
  /** Whether any host has an `<accesslog>`. */
  readonly hasHostLogs: boolean;
}

/** The host that a request is in, or that answered it. Kept only if `hasHostLogs`. */
const answering = new WeakMap<RequestState, Host>();

/**
 * The access log of the host that answered. Failing that, it is that of the first host before it that has one and
 * matches `first`, the request as it arrived.
 */
export function hostLogOf(program: Program, state: RequestState, first: Request): AccessLog | undefined {
  if (!program.hasHostLogs) return undefined;
  const last = answering.get(state);
  if (last?.accessLog) return last.accessLog;
  return program.hosts.matching(first.host, first.port).find((host) => host.accessLog || host === last)?.accessLog;
}

/** Runs a request up to its response. With a `refusal`, only `onPreResponse` runs. Never throws. */
export function runRequest(program: Program, state: RequestState, refusal: Failure | undefined): Awaitable<Flow> {
  if (refusal) state.failure = refusal;
  const flow = refusal ? 'stop-all' : ifNext(runHooks('onRequest', state), () => runHosts(program, state, 0));
  return andThen(flow, (last) => {
    if (state.failure instanceof Refusal) {
      const { url, id, remoteAddress } = state.latest;
      const { why } = state.failure;
      warnOfRefusal(program.context.logger, `${why} ${url}`, { url, id, remoteAddress }, why);
    }
    return last === 'close' || last === 'abandon' ? last : runHooks('onPreResponse', state);
  });
}

/** Tries the matching hosts in order, from the first again after each `retry-with`. */
function runHosts(program: Program, state: RequestState, retries: number): Awaitable<Flow> {
  const { host, port } = state.request;
  const flow = inOrder(program.hosts.matching(host, port), program.hasHostLogs ? runNotedHost : runHost, state);
  return andThen(flow, (last) => (last === 'retry' ? retry(program, state, retries + 1) : last));
}

function runNotedHost(host: Host, state: RequestState): Awaitable<Flow> {
  answering.set(state, host);
  return andThen(runHost(host, state), (flow) => {
    if (flow === 'next') answering.delete(state);
    return flow;
  });
}

function runHost(host: Host, state: RequestState): Awaitable<Flow> {
  const outer = state.request;
  state.tracer?.enter(host, host.label);
  if (host.hasRules) Trail.of(state);
  if (outer.settings !== host.settings) state.request = outer.with({ settings: host.settings });
  return andThen(runChain(host.chain, state), (flow) => {
    state.tracer?.leave();
    state.request = outer;
    const goesOn = flow === 'next' || flow === 'stop-site' || flow === 'stop-host';
    if (!goesOn) return flow;
    return state.response ? 'stop-all' : 'next';
  });
}

function retry(program: Program, state: RequestState, retries: number): Awaitable<Flow> {
  const { latest } = state;
  if (retries > program.maxRetries) {
    const message = `more than ${program.maxRetries} retries: the rules loop, or <maxretries> is too low`;
    program.context.logger.error({ url: latest.url, id: latest.id }, message);
    state.failure = { status: 500 };
    return 'stop-all';
  }
  state.failure = NOT_FOUND;
  state.changeRequest(latest.with({ sitePath: '/', subPath: latest.path.slice(1), settings: program.settings }));
  state.tracer?.retried(state.request);
  if (retries % RETRIES_PER_TURN !== 0) return runHosts(program, state, retries);
  return yieldTurn().then(() => (latest.signal.aborted ? 'close' : runHosts(program, state, retries)));
}
