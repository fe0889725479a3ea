import { type Answer, type AnswerOf, checkAnswer, isCredentials, next, type Page } from '../api/answer.js';
import type { Point } from '../api/hooks.js';
import { type ReplyInit, toReply } from '../api/reply.js';
import type { Request } from '../api/request.js';
import { type Awaitable, andThen } from '../base/timing/awaitable.js';
import { bodyTooLarge } from '../policy/refusal.js';
import { noteAnswer, noteStep } from '../policy/sharing.js';
import { slashRedirect } from '../policy/slash-redirect.js';
import { type ChainNode, type Flow, type Nodes, type Site, type StepNode, sitesFor } from './chain.js';
import { attempt, ifNext, inOrder } from './flow.js';
import type { CompiledHook } from './hook-table.js';
import { callHook } from './hook-table.js';
import type { Origin } from './origin.js';
import { outline } from './outline.js';
import type { RequestState } from './state.js';

const HOOK_ANSWERS = new Set(['next', 'found', 'found-stop', 'stop-all', 'close', 'abandon']);

export function runChain(chain: Nodes, state: RequestState): Awaitable<Flow> {
  return inOrder(chain, runNode, state);
}

export function runNode(node: ChainNode, state: RequestState): Awaitable<Flow> {
  return state.wrap ? state.wrap(node, state, proceed) : proceed(node, state);
}

function proceed(node: ChainNode, state: RequestState): Awaitable<Flow> {
  switch (node.kind) {
    case 'step':
      return attempt(node, runStep, state);
    case 'sites':
      return inOrder(sitesFor(node, state.request.subPath), runSite, state);
    case 'custom':
      return node.run(state);
  }
}

function runStep(node: StepNode, state: RequestState): Awaitable<Flow> {
  if (node.hooks && !state.hooks.add(node.hooks)) return 'close';
  noteStep(state.request, node.step, node.hooks !== undefined, state.response !== undefined);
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
  const hooks = state.hooks.at(point);
  return hooks ? inOrder(hooks, point === 'onPreResponse' ? runLastHook : runHook, state) : 'next';
}

function runHook(hook: CompiledHook, state: RequestState): Awaitable<Flow> {
  if (state.hooks.finished) return 'close';
  return state.wrap ? state.wrap(hook, state, attemptHook) : attemptHook(hook, state);
}

const attemptHook = (hook: CompiledHook, state: RequestState): Awaitable<Flow> => attempt(hook, obeyHook, state);

function runLastHook(hook: CompiledHook, state: RequestState): Awaitable<Flow> {
  state.reply();
  return andThen(runHook(hook, state), (flow) => (flow === 'stop-all' ? 'next' : flow));
}

function obeyHook(hook: CompiledHook, state: RequestState): Awaitable<Flow> {
  const { response } = state;
  return andThen(askHook(hook, state), (answer) => {
    const flow = obey(answer, hook, state);
    if (answer.kind !== 'found' && answer.kind !== 'found-stop') return flow;
    // Before there is a response, a hook's own takes over. Later it only replaces the one there is.
    return andThen(flow, () => (response ? 'next' : 'stop-all'));
  });
}

/** Calls a request hook, and checks that its point allows what it answers. */
function askHook(hook: CompiledHook, state: RequestState): Awaitable<Answer> {
  const { response, runtime } = state;
  // By `onPreResponse` the host has ended and `request` has lost its changes, such as the client's address behind a proxy.
  const request = hook.point === 'onPreResponse' ? state.latest : state.request;
  const releaseLate = (late: unknown): void => {
    const unused = (late as Partial<Extract<Answer, { kind: 'found' }>> | undefined)?.response;
    if (typeof unused === 'object') state.streams.adopt(toReply(unused), hook);
  };
  const args = response ? [request, response, runtime.context] : [request, runtime.context];
  return andThen(callHook(hook, args, releaseLate) as Awaitable<Answer>, (answer) => {
    const { kind } = checkAnswer(answer);
    if (HOOK_ANSWERS.has(kind) || (kind === 'continue-with' && hook.point === 'onRequest')) return answer;
    throw new TypeError(`a hook at ${hook.point} cannot answer "${kind}"`);
  });
}

/** The meaning of every answer. */
function obey(answer: Answer, node: StepNode | CompiledHook, state: RequestState): Awaitable<Flow> {
  checkAnswer(answer);
  state.tracer?.answered(node, answer);
  noteAnswer(state.request, answer, 'point' in node ? node.point : undefined);
  if (answer.cookies) state.cookies = [...(state.cookies ?? []), ...answer.cookies];
  switch (answer.kind) {
    case 'found':
      // A filter in an outer site has an older request, which must not replace the one that got the response.
      if (answer.request || !state.response) state.changeRequest(answer.request ?? state.request);
      return produceResponse(answer.response, 'next', node, state);
    case 'found-stop':
      return produceResponse(answer.response, 'stop-all', node, state);
    case 'next':
      if (!state.response) state.noteFailure(answer, node);
      return 'next';
    case 'continue-with':
      state.dropResponse();
      state.noteFailure(answer, node);
      state.changeRequest(answer.request);
      return 'next';
    case 'stop-site':
    case 'stop-host':
    case 'stop-all':
      state.dropResponse();
      state.noteFailure(answer, node);
      return answer.kind;
    case 'retry-with':
      state.dropResponse();
      state.changeRequest(answer.request);
      return 'retry';
    case 'sub-result':
      return answer.recover ? runRecovering(answer, node, state) : runSubChain(answer, state);
    case 'close':
    case 'abandon':
      state.dropResponse();
      return answer.kind;
    default:
      throw new TypeError(`unknown kind of answer "${(answer satisfies never as Answer).kind}"`);
  }
}

function runSubChain({ chain, request }: AnswerOf<'sub-result'>, state: RequestState): Awaitable<Flow> {
  if (!request) return runChain(chain as Nodes, state);
  const outer = state.request;
  state.request = request;
  return andThen(runChain(chain as Nodes, state), (flow) => {
    state.request = outer.with({ settings: state.request.settings });
    // Headers that were made for this chain, such as a cache's validators, must not pass for the client's in a retry.
    if (request.headers !== outer.headers) state.latest = state.latest.with({ headers: outer.headers });
    return flow;
  });
}

function runRecovering(
  answer: AnswerOf<'sub-result'>,
  node: StepNode | CompiledHook,
  state: RequestState,
): Awaitable<Flow> {
  const { failure } = state;
  return andThen(runSubChain(answer, state), (flow) => {
    const { response } = state;
    const page = flow === 'stop-all' && answer.recover?.((response ?? state.failure).status, response);
    if (!page) return flow;
    state.failure = failure;
    return produceResponse(page, response ? flow : 'next', node, state);
  });
}

function produceResponse(given: Page, flow: Flow, node: StepNode | CompiledHook, state: RequestState): Awaitable<Flow> {
  const handles = !state.response && 'step' in node;
  if (handles && state.runtime.limitsVary) refuseLargeBody(state.request);
  if (!handles || !(state.hooks.at('onPreHandler') || state.hooks.at('onPostHandler'))) {
    return makeResponse(given, flow, node, state);
  }
  // A hook may take over, and then nothing else would release the body.
  const adopted = typeof given === 'function' ? given : state.streams.adopt(toReply(given), node);
  const made = ifNext(runHooks('onPreHandler', state), () => makeResponse(adopted, 'next', node, state));
  return ifNext(made, () => ifNext(runHooks('onPostHandler', state), () => flow));
}

/** Where sites have limits of their own, a body's length can be judged only once it is known which site answers. */
function refuseLargeBody({ contentLength = 0, settings }: Request): void {
  const limit = settings.maxRequestBodySize ?? contentLength;
  if (contentLength > limit) throw bodyTooLarge(limit);
}

function makeResponse(given: Page, flow: Flow, author: Origin, state: RequestState): Awaitable<Flow> {
  state.author = author;
  const accept = (init: ReplyInit): Flow => {
    state.setResponse(toReply(init));
    return flow;
  };
  if (typeof given !== 'function') return accept(given);
  return state.tracer ? accept({}) : andThen(given(), accept);
}

function runSite(site: Site, state: RequestState): Awaitable<Flow> {
  const outer = state.request;
  if (state.response) return skipSite(site, state);
  if (!outer.subPath.startsWith(site.path)) {
    if (`${outer.subPath}/` !== site.path) return 'next';
    // After a 301, a browser turns a POST into a GET, and gives a WebSocket up.
    const followsRedirects = (outer.method === 'GET' || outer.method === 'HEAD') && !outer.upgrade;
    if (followsRedirects && !site.slashIsOptional) return addSlash(site, state);
  }
  state.tracer?.enter(site, `site ${outer.sitePath}${site.path}`);
  state.request = outer.with({
    sitePath: outer.sitePath + site.path,
    subPath: outer.subPath.slice(site.path.length),
    settings: site.settings?.(outer.settings) ?? outer.settings,
  });
  return andThen(runChain(site.chain, state), (flow) => {
    state.tracer?.leave();
    state.request = site.keepsChanges ? atSite(state.request, outer.sitePath) : outer;
    return flow === 'stop-site' ? 'next' : flow;
  });
}

function addSlash(site: Site, state: RequestState): Flow {
  const response = slashRedirect(state.request);
  state.request.explain?.('the site is asked for without its final slash');
  state.tracer?.answered(site, { kind: 'found', response });
  state.setResponse(response);
  return 'next';
}

function skipSite(site: Site, { request, tracer }: RequestState): Flow {
  if (!tracer || !request.subPath.startsWith(site.path)) return 'next';
  tracer.skipped(site);
  for (const { node, sitePath } of outline(site.chain, site.path)) {
    if (request.subPath.startsWith(sitePath)) tracer.skipped(node);
  }
  return 'next';
}

/** The same request as a site at `sitePath` sees it. */
export function atSite(request: Request, sitePath: string): Request {
  return request.with({ sitePath, subPath: request.path.slice(sitePath.length) });
}
