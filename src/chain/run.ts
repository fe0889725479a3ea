import { type Answer, checkAnswer, isCredentials, next, type Page } from '../api/answer.js';
import type { Point } from '../api/hooks.js';
import { slashRedirect } from '../api/slash-redirect.js';
import { setGuard } from '../files/file-guard.js';
import { type ReplyInit, toReply } from '../response/reply.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';
import { atSite } from '../user-rules/probe.js';
import { type Postponed, UserVisit } from '../user-rules/visit.js';
import { askHook } from './call-hook.js';
import {
  type Chain,
  type ChainNode,
  firstSegment,
  type Origin,
  type Site,
  type StepNode,
  type UserFileNode,
} from './chain.js';
import { type Flow, guarded, ifNext, inOrder } from './flow.js';
import type { CompiledHook } from './hook-table.js';
import { outline } from './outline.js';
import type { RequestState } from './state.js';

export function runChain(chain: Chain, state: RequestState): Awaitable<Flow> {
  return inOrder(chain, runNode, state);
}

function runNode(node: ChainNode, state: RequestState): Awaitable<Flow> {
  switch (node.kind) {
    case 'step':
      return guarded(node, runStep, state);
    case 'sites':
      return inOrder(node.named.get(firstSegment(state.request.subPath)) ?? node.unnamed, runSite, state);
    case 'user':
      return runUserFile(node, state);
  }
}

function runStep(node: StepNode, state: RequestState): Awaitable<Flow> {
  if (node.hooks && !state.addHooks(node.hooks)) return 'close';
  if (!state.response && state.visit?.meet(node, state.request)) return 'next';
  return node.step.authenticate && !state.response ? authenticate(node, state) : ask(node, state);
}

function ask(node: StepNode, state: RequestState): Awaitable<Flow> {
  const { request, response } = state;
  const { step } = node;
  let answer: Awaitable<Answer>;
  if (response && step.filter) answer = step.filter(request, response);
  else if (!response && step.handle) answer = step.handle(request, state.failure.status);
  else {
    if (response && (step.handle || step.authenticate)) state.tracer?.skipped(node);
    return 'next';
  }
  return answer instanceof Promise ? answer.then((it) => obey(it, node, state)) : obey(answer, node, state);
}

function authenticate(node: StepNode, state: RequestState): Awaitable<Flow> {
  const { request } = state;
  request.personal = true;
  return ifNext(runHooks('onPreAuth', state), async () => {
    const result = await node.step.authenticate?.(request);
    if (!isCredentials(result)) return obey(result as Answer, node, state);
    request.credentials = result;
    if (!node.step.handle) state.tracer?.answered(node, next());
    const admitted = ifNext(runHooks('onCredentials', state), () => runHooks('onPostAuth', state));
    return ifNext(admitted, () => ask(node, state));
  });
}

/** Runs the hooks of a point. An error page stands in for the response that an `onPreResponse` hook refuses. */
export function runHooks(point: Point, state: RequestState): Awaitable<Flow> {
  const hooks = state.hooksAt(point);
  return hooks ? inOrder(hooks, point === 'onPreResponse' ? runLastHook : runHook, state) : 'next';
}

function runHook(hook: CompiledHook, state: RequestState): Awaitable<Flow> {
  return state.over ? 'close' : guarded(hook, obeyHook, state);
}

function runLastHook(hook: CompiledHook, state: RequestState): Awaitable<Flow> {
  state.reply();
  return andThen(runHook(hook, state), (flow) => (flow === 'stop-all' ? 'next' : flow));
}

function obeyHook(hook: CompiledHook, state: RequestState): Awaitable<Flow> {
  const { response } = state;
  return andThen(askHook(hook, state), (answer) => {
    const flow = obey(answer, hook, state);
    if (answer.kind !== 'found' && answer.kind !== 'found-stop') return flow;
    // A cache would keep the hook's work, and the hook would do it again on every hit.
    if (hook.point === 'onPostHandler') state.request.personal = true;
    // Before there is a response, a hook's own takes over. Later it only replaces the one there is.
    return andThen(flow, () => (response ? 'next' : 'stop-all'));
  });
}

/** The meaning of every answer. */
function obey(answer: Answer, node: StepNode | CompiledHook, state: RequestState): Awaitable<Flow> {
  checkAnswer(answer);
  state.tracer?.answered(node, answer);
  if (answer.cookies) state.addCookies(answer.cookies);
  switch (answer.kind) {
    case 'found':
      // A filter further out must not undo what is known of the request that got the page.
      if (answer.request || !state.response) state.changeRequest(answer.request ?? state.request);
      return producePage(answer.response, 'next', node, state);
    case 'found-stop':
      return producePage(answer.response, 'stop-all', node, state);
    case 'next':
      if (!state.response) state.noteFailure(answer);
      return 'next';
    case 'continue-with':
      state.dropResponse();
      state.noteFailure(answer);
      state.changeRequest(answer.request);
      return 'next';
    case 'stop-site':
    case 'stop-host':
    case 'stop-all':
      state.dropResponse();
      state.noteFailure(answer);
      return answer.kind;
    case 'retry-with':
      state.dropResponse();
      state.changeRequest(answer.request);
      return 'retry';
    case 'sub-result': {
      const outer = state.request;
      if (!answer.request) return runChain(answer.chain, state);
      state.request = answer.request;
      return andThen(runChain(answer.chain, state), (flow) => {
        state.request = outer.with({ settings: state.request.settings });
        return flow;
      });
    }
    case 'close':
    case 'abandon':
      state.dropResponse();
      return answer.kind;
    default:
      throw new TypeError(`unknown kind of answer "${(answer satisfies never as Answer).kind}"`);
  }
}

function producePage(page: Page, flow: Flow, node: StepNode | CompiledHook, state: RequestState): Awaitable<Flow> {
  const handles = !state.response && 'step' in node;
  if (!handles || !(state.hooksAt('onPreHandler') || state.hooksAt('onPostHandler'))) {
    return makePage(page, flow, node, state);
  }
  // A hook may take over, and then nothing else would release the body.
  const given = typeof page === 'function' ? page : state.own(toReply(page), node);
  const made = ifNext(runHooks('onPreHandler', state), () => makePage(given, 'next', node, state));
  return ifNext(made, () => ifNext(runHooks('onPostHandler', state), () => flow));
}

function makePage(page: Page, flow: Flow, author: Origin, state: RequestState): Awaitable<Flow> {
  state.author = author;
  const accept = (init: ReplyInit): Flow => {
    state.setResponse(toReply(init));
    return flow;
  };
  if (typeof page !== 'function') return accept(page);
  return state.tracer ? accept({}) : andThen(page(), accept);
}

function runSite(site: Site, state: RequestState): Awaitable<Flow> {
  const outer = state.request;
  if (state.response) return skipSite(site, state);
  if (!outer.subPath.startsWith(site.path)) {
    if (`${outer.subPath}/` !== site.path) return 'next';
    const response = slashRedirect(outer);
    outer.explain?.('the site is asked for without its final slash');
    state.tracer?.answered(site, { kind: 'found', response });
    state.setResponse(response);
    return 'next';
  }
  state.tracer?.enter(site, `site ${outer.sitePath}${site.path}`);
  state.request = outer.with({
    sitePath: outer.sitePath + site.path,
    subPath: outer.subPath.slice(site.path.length),
    settings: site.settings?.(outer.settings) ?? outer.settings,
  });
  return andThen(runChain(site.chain, state), (flow) => {
    state.tracer?.leave();
    state.visit?.leave(outer, state.request, outer.sitePath + site.path);
    state.request = site.keepsChanges ? atSite(state.request, outer.sitePath) : outer;
    return flow === 'stop-site' ? 'next' : flow;
  });
}

function skipSite(site: Site, { request, tracer }: RequestState): Flow {
  if (!tracer || !request.subPath.startsWith(site.path)) return 'next';
  tracer.skipped(site);
  for (const { node, sitePath } of outline(site.chain, site.path)) {
    if (request.subPath.startsWith(sitePath)) tracer.skipped(node);
  }
  return 'next';
}

function runUserFile(file: UserFileNode, state: RequestState): Awaitable<Flow> {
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
