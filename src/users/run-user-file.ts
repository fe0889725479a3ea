import { pathBelow } from '../base/paths/reading.js';
import type { Awaitable } from '../base/timing/awaitable.js';
import { andThen } from '../base/timing/awaitable.js';
import type { Flow } from '../chain/chain.js';
import { ifNext, inOrder } from '../chain/flow.js';
import type { Placed } from '../chain/outline.js';
import { atSite, runChain, runNode } from '../chain/run.js';
import type { RequestState, Wrapper } from '../chain/state.js';
import { Trail } from '../chain/trail.js';
import type { ProcessorShare } from './processor-share.js';
import { Stopwatch } from './stopwatch.js';
import type { UserFile } from './user-file.js';
import type { Postponed } from './visit.js';
import { UserVisit } from './visit.js';

export function runUserFile(file: UserFile, state: RequestState): Awaitable<Flow> {
  const { request } = state;
  const { credentials } = request;
  const entry = request.with({ sitePath: file.user.prefix, settings: file.settings(request.settings) });
  const trail = Trail.of(state);
  const visit = new UserVisit(file, entry, trail.guards?.get(file.user.file) as UserVisit | undefined);
  const outerGuard = trail.guard;
  if (state.wrap === trail.wrapper) state.wrap = usersWrapper(trail);
  trail.guards = (trail.guards ?? new Map()).set(file.user.file, visit);
  trail.guard = visit;
  state.request = file.ownSettings ? entry.with({ settings: file.ownSettings(entry.settings) }) : entry;
  const ended = ifNext(runChain(file.chain, state), () => runLastSteps(visit, state));
  const flow = andThen(ended, (last) =>
    last === 'stop-all' && file.last && !state.response ? runErrorPages(visit, state) : last,
  );
  return andThen(flow, (last) => {
    trail.guard = outerGuard;
    // A user chooses the logins of their own site, which must mean nothing to the steps after it.
    request.credentials = credentials;
    if (!file.last) return last === 'stop-site' ? 'next' : last;
    // This is a whole site: its settings end with it, and its response goes through the administrator's filters.
    state.request = entry;
    return last === 'stop-site' || (last === 'stop-all' && state.response) ? 'next' : last;
  });
}

/**
 * Puts off the steps that must wait for the user's folder. Times users' steps and hooks, which wait while their file's share
 * of the processor is spent.
 */
function usersWrapper(trail: Trail): Wrapper {
  const inner = trail.wrapper;
  const stopwatch = new Stopwatch();
  const timed: Wrapper = (item, state, proceed) => {
    const share = 'owner' in item ? (item.owner as ProcessorShare | undefined) : undefined;
    if (!share || stopwatch.skips(state.request)) return inner(item, state, proceed);
    if (!stopwatch.start(share)) {
      return share.rest().then(() => (state.request.signal.aborted ? 'close' : timed(item, state, proceed)));
    }
    const flow = inner(item, state, proceed);
    stopwatch.stop(share);
    return flow;
  };
  return (item, state, proceed) => {
    const visit = trail.guard as UserVisit | undefined;
    const waits = 'step' in item && !state.response && visit?.meet(item, state.request);
    return waits ? 'next' : timed(item, state, proceed);
  };
}

/** Runs the steps that follow a user's rules, then the error pages and the filters that have waited for them. */
function runLastSteps(visit: UserVisit, state: RequestState): Awaitable<Flow> {
  const { file, postponed = [] } = visit;
  visit.postponed = undefined;
  // The fallback of the deepest site comes first, and the filters come last.
  const rank = ({ node, request }: Postponed): number => (file.fallbacks.has(node) ? -request.sitePath.length : 0);
  postponed.sort((a, b) => rank(a) - rank(b));
  return ifNext(serve(file, state), () => inOrder(postponed, (step) => resume(step, file, state), state));
}

/** Gives a refused request the user's error page, even one that stands after the rule that refused it. */
function runErrorPages(visit: UserVisit, state: RequestState): Awaitable<Flow> {
  const { file } = visit;
  const { request, failure } = state;
  visit.postponed = undefined;
  const tryPage = ({ node, sitePath }: Placed): Awaitable<Flow> => {
    if (state.response || pathBelow(request.path, sitePath) === undefined) return 'next';
    return andThen(resume({ node, request: atSite(request, sitePath) }, file, state), (flow) => {
      [state.request, state.failure] = [request, failure];
      // A page that is a script does not know of the error, or of its headers.
      if (state.response?.status === 200) state.setResponse({ ...state.response, status: failure.status });
      return flow === 'close' || flow === 'abandon' ? flow : 'next';
    });
  };
  return ifNext(inOrder(file.errorPages, tryPage, state), () => 'stop-all');
}

const serve = ({ last }: UserFile, state: RequestState): Awaitable<Flow> =>
  last && !state.response ? runChain(last, state) : 'next';

function resume({ node, request }: Postponed, file: UserFile, state: RequestState): Awaitable<Flow> {
  if (!state.response && !file.fallbacks.has(node)) return 'next';
  const outer = state.request;
  state.request = request.with({ settings: outer.settings });
  return ifNext(runNode(node, state), () => {
    const rewritten = state.request.path !== request.path;
    state.request = rewritten ? atSite(state.request, outer.sitePath) : outer;
    return rewritten ? serve(file, state) : 'next';
  });
}
