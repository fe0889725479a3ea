import { type ReplyInit, toReply } from '../response/reply.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';
import { type Answer, checkAnswer, isCredentials, next, type Page } from './answer.js';
import { askHook } from './call-hook.js';
import { type Chain, firstSegment, type Link, type Origin, type Site, type StepLink, type UserLink } from './chain.js';
import { setGuard } from './file-guard.js';
import { type Flow, guarded, ifNext, inOrder } from './flow.js';
import type { CompiledHook } from './hook-table.js';
import type { Point } from './hooks.js';
import { outline } from './outline.js';
import type { Passage } from './passage.js';
import { slashRedirect } from './slash-redirect.js';
import { atSite } from './user-probe.js';
import { type Postponed, UserVisit } from './user-visit.js';

export function runChain(chain: Chain, passage: Passage): Awaitable<Flow> {
  return inOrder(chain, runLink, passage);
}

function runLink(link: Link, passage: Passage): Awaitable<Flow> {
  switch (link.kind) {
    case 'step':
      return guarded(link, runStep, passage);
    case 'sites':
      return inOrder(link.named.get(firstSegment(passage.request.subPath)) ?? link.unnamed, runSite, passage);
    case 'user':
      return runUserFile(link, passage);
  }
}

function runStep(link: StepLink, passage: Passage): Awaitable<Flow> {
  if (link.hooks && !passage.addHooks(link.hooks)) return 'close';
  if (!passage.response && passage.visit?.meet(link, passage.request)) return 'next';
  return link.step.authenticate && !passage.response ? authenticate(link, passage) : ask(link, passage);
}

function ask(link: StepLink, passage: Passage): Awaitable<Flow> {
  const { request, response } = passage;
  const { step } = link;
  let answer: Awaitable<Answer>;
  if (response && step.filter) answer = step.filter(request, response);
  else if (!response && step.handle) answer = step.handle(request, passage.failure.status);
  else {
    if (response && (step.handle || step.authenticate)) passage.tracer?.skipped(link);
    return 'next';
  }
  return answer instanceof Promise ? answer.then((it) => obey(it, link, passage)) : obey(answer, link, passage);
}

function authenticate(link: StepLink, passage: Passage): Awaitable<Flow> {
  const { request } = passage;
  request.personal = true;
  return ifNext(runHooks('onPreAuth', passage), async () => {
    const result = await link.step.authenticate?.(request);
    if (!isCredentials(result)) return obey(result as Answer, link, passage);
    request.credentials = result;
    if (!link.step.handle) passage.tracer?.answered(link, next());
    const admitted = ifNext(runHooks('onCredentials', passage), () => runHooks('onPostAuth', passage));
    return ifNext(admitted, () => ask(link, passage));
  });
}

/** Runs the hooks of a point. An error page stands in for the response that an `onPreResponse` hook refuses. */
export function runHooks(point: Point, passage: Passage): Awaitable<Flow> {
  const hooks = passage.hooksAt(point);
  return hooks ? inOrder(hooks, point === 'onPreResponse' ? runLastHook : runHook, passage) : 'next';
}

function runHook(hook: CompiledHook, passage: Passage): Awaitable<Flow> {
  return passage.over ? 'close' : guarded(hook, obeyHook, passage);
}

function runLastHook(hook: CompiledHook, passage: Passage): Awaitable<Flow> {
  passage.reply();
  return andThen(runHook(hook, passage), (flow) => (flow === 'stop-all' ? 'next' : flow));
}

function obeyHook(hook: CompiledHook, passage: Passage): Awaitable<Flow> {
  const { response } = passage;
  return andThen(askHook(hook, passage), (answer) => {
    const flow = obey(answer, hook, passage);
    if (answer.kind !== 'found' && answer.kind !== 'found-stop') return flow;
    // A cache would keep the hook's work, and the hook would do it again on every hit.
    if (hook.point === 'onPostHandler') passage.request.personal = true;
    // Before there is a response, a hook's own takes over. Later it only replaces the one there is.
    return andThen(flow, () => (response ? 'next' : 'stop-all'));
  });
}

/** The meaning of every answer. */
function obey(answer: Answer, link: StepLink | CompiledHook, passage: Passage): Awaitable<Flow> {
  checkAnswer(answer);
  passage.tracer?.answered(link, answer);
  if (answer.cookies) passage.addCookies(answer.cookies);
  switch (answer.kind) {
    case 'found':
      // A filter further out must not undo what is known of the request that got the page.
      if (answer.request || !passage.response) passage.changeRequest(answer.request ?? passage.request);
      return producePage(answer.response, 'next', link, passage);
    case 'found-stop':
      return producePage(answer.response, 'stop-all', link, passage);
    case 'next':
      if (!passage.response) passage.noteFailure(answer);
      return 'next';
    case 'continue-with':
      passage.dropResponse();
      passage.noteFailure(answer);
      passage.changeRequest(answer.request);
      return 'next';
    case 'stop-site':
    case 'stop-host':
    case 'stop-all':
      passage.dropResponse();
      passage.noteFailure(answer);
      return answer.kind;
    case 'retry-with':
      passage.dropResponse();
      passage.changeRequest(answer.request);
      return 'retry';
    case 'sub-result': {
      const outer = passage.request;
      if (!answer.request) return runChain(answer.chain, passage);
      passage.request = answer.request;
      return andThen(runChain(answer.chain, passage), (flow) => {
        passage.request = outer.with({ settings: passage.request.settings });
        return flow;
      });
    }
    case 'close':
    case 'abandon':
      passage.dropResponse();
      return answer.kind;
    default:
      throw new TypeError(`unknown kind of answer "${(answer satisfies never as Answer).kind}"`);
  }
}

function producePage(page: Page, flow: Flow, link: StepLink | CompiledHook, passage: Passage): Awaitable<Flow> {
  const handles = !passage.response && 'step' in link;
  if (!handles || !(passage.hooksAt('onPreHandler') || passage.hooksAt('onPostHandler'))) {
    return makePage(page, flow, link, passage);
  }
  // A hook may take over, and then nothing else would release the body.
  const given = typeof page === 'function' ? page : passage.own(toReply(page), link);
  const made = ifNext(runHooks('onPreHandler', passage), () => makePage(given, 'next', link, passage));
  return ifNext(made, () => ifNext(runHooks('onPostHandler', passage), () => flow));
}

function makePage(page: Page, flow: Flow, author: Origin, passage: Passage): Awaitable<Flow> {
  passage.author = author;
  const accept = (init: ReplyInit): Flow => {
    passage.setResponse(toReply(init));
    return flow;
  };
  if (typeof page !== 'function') return accept(page);
  return passage.tracer ? accept({}) : andThen(page(), accept);
}

function runSite(site: Site, passage: Passage): Awaitable<Flow> {
  const outer = passage.request;
  if (passage.response) return skipSite(site, passage);
  if (!outer.subPath.startsWith(site.path)) {
    if (`${outer.subPath}/` !== site.path) return 'next';
    const response = slashRedirect(outer);
    outer.explain?.('the site is asked for without its final slash');
    passage.tracer?.answered(site, { kind: 'found', response });
    passage.setResponse(response);
    return 'next';
  }
  passage.tracer?.enter(site, `site ${outer.sitePath}${site.path}`);
  passage.request = outer.with({
    sitePath: outer.sitePath + site.path,
    subPath: outer.subPath.slice(site.path.length),
    settings: site.settings?.(outer.settings) ?? outer.settings,
  });
  return andThen(runChain(site.chain, passage), (flow) => {
    passage.tracer?.leave();
    passage.visit?.leave(outer, passage.request, outer.sitePath + site.path);
    passage.request = site.keepsChanges ? atSite(passage.request, outer.sitePath) : outer;
    return flow === 'stop-site' ? 'next' : flow;
  });
}

function skipSite(site: Site, { request, tracer }: Passage): Flow {
  if (!tracer || !request.subPath.startsWith(site.path)) return 'next';
  tracer.skipped(site);
  for (const { link, sitePath } of outline(site.chain, site.path)) {
    if (request.subPath.startsWith(sitePath)) tracer.skipped(link);
  }
  return 'next';
}

function runUserFile(file: UserLink, passage: Passage): Awaitable<Flow> {
  const { request, visit: outerVisit } = passage;
  const { credentials } = request;
  const entry = request.with({ sitePath: file.user.prefix, settings: file.settings(request.settings) });
  const visit = new UserVisit(file, entry);
  if (file.routes || file.vet || file.ownSettings) setGuard(entry, file.user.file, visit);
  passage.request = file.ownSettings ? entry.with({ settings: file.ownSettings(entry.settings) }) : entry;
  passage.visit = visit;
  const flow = ifNext(runChain(file.chain, passage), () => runLastSteps(visit, passage));
  return andThen(flow, (last) => {
    visit.leave(entry, passage.request, file.user.prefix);
    passage.visit = outerVisit;
    // A user chooses the logins of their own site, which must mean nothing to the steps after it.
    request.credentials = credentials;
    return last === 'stop-site' ? 'next' : last;
  });
}

/** Runs the steps that follow a user's rules, then the error pages and the filters that have waited for them. */
function runLastSteps(visit: UserVisit, passage: Passage): Awaitable<Flow> {
  const { file, postponed = [] } = visit;
  visit.postponed = undefined;
  const serve = (): Awaitable<Flow> => {
    visit.reachEnd(passage.request);
    return file.last && !passage.response ? runChain(file.last, passage) : 'next';
  };
  const resume = ({ link, request }: Postponed): Awaitable<Flow> => {
    if (!passage.response && !file.fallbacks.has(link)) return 'next';
    const outer = passage.request;
    passage.request = request.with({ settings: outer.settings });
    return ifNext(runLink(link, passage), () => {
      const rewritten = passage.request.path !== request.path;
      passage.request = rewritten ? atSite(passage.request, outer.sitePath) : outer;
      return rewritten ? serve() : 'next';
    });
  };
  const rank = ({ link }: Postponed): number => (file.fallbacks.has(link) ? 0 : 1);
  postponed.sort((a, b) => rank(a) - rank(b));
  return ifNext(serve(), () => inOrder(postponed, resume, passage));
}
