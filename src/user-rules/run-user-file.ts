import type { Flow } from '../chain/flow.js';
import { ifNext, inOrder } from '../chain/flow.js';
import { atSite, runChain, runNode } from '../chain/run.js';
import type { RequestState } from '../chain/state.js';
import { setGuard } from '../files/file-guard.js';
import type { Awaitable } from '../timing/awaitable.js';
import { andThen } from '../timing/awaitable.js';
import type { UserFile } from './user-file.js';
import type { Postponed } from './visit.js';
import { UserVisit } from './visit.js';

export function runUserFile(file: UserFile, state: RequestState): Awaitable<Flow> {
  const { request, visit: outerVisit } = state;
  const { credentials } = request;
  const entry = request.with({ sitePath: file.user.prefix, settings: file.settings(request.settings) });
  const visit = new UserVisit(file, entry);
  if (file.routes || file.vet || file.ownSettings) setGuard(entry, file.user.file, visit);
  state.request = file.ownSettings ? entry.with({ settings: file.ownSettings(entry.settings) }) : entry;
  state.visit = visit;
  const flow = ifNext(runChain(file.chain, state), () => runLastSteps(visit, state));
  return andThen(flow, (last) => {
    visit.leave(entry, state.request, file.user.prefix);
    state.visit = outerVisit;
    // A user chooses the logins of their own site, which must mean nothing to the steps after it.
    request.credentials = credentials;
    return last === 'stop-site' ? 'next' : last;
  });
}

/** Runs the steps that follow a user's rules, then the error pages and the filters that have waited for them. */
function runLastSteps(visit: UserVisit, state: RequestState): Awaitable<Flow> {
  const { file, postponed = [] } = visit;
  visit.postponed = undefined;
  const serve = (): Awaitable<Flow> => {
    visit.reachEnd(state.request);
    return file.last && !state.response ? runChain(file.last, state) : 'next';
  };
  const resume = ({ node, request }: Postponed): Awaitable<Flow> => {
    if (!state.response && !file.fallbacks.has(node)) return 'next';
    const outer = state.request;
    state.request = request.with({ settings: outer.settings });
    return ifNext(runNode(node, state), () => {
      const rewritten = state.request.path !== request.path;
      state.request = rewritten ? atSite(state.request, outer.sitePath) : outer;
      return rewritten ? serve() : 'next';
    });
  };
  const rank = ({ node }: Postponed): number => (file.fallbacks.has(node) ? 0 : 1);
  postponed.sort((a, b) => rank(a) - rank(b));
  return ifNext(serve(), () => inOrder(postponed, resume, state));
}
