import { type Answer, checkAnswer, isCredentials, next, type Page } from './answer.js';
import { type Awaitable, andThen } from './awaitable.js';
import { type Chain, firstSegment, type Link, type Site, type StepLink, type UserLink } from './chain.js';
import type { Passage } from './passage.js';
import { type ReplyInit, toReply } from './reply.js';
import { slashRedirect } from './slash-redirect.js';

/** What is left of an answer once it has been applied to the passage: where to go on. */
export type Flow = 'next' | 'stop-site' | 'stop-host' | 'stop-all' | 'retry' | 'close' | 'abandon';

/** Visits items in order while each says `next`, and makes a promise only once one of them does. */
export function inOrder<Item>(
  items: readonly Item[],
  visit: (item: Item, passage: Passage) => Awaitable<Flow>,
  passage: Passage,
  from = 0,
): Awaitable<Flow> {
  for (let index = from; index < items.length; index++) {
    const flow = visit(items[index] as Item, passage);
    if (flow === 'next') continue;
    if (typeof flow === 'string') return flow;
    return flow.then((later) => (later === 'next' ? inOrder(items, visit, passage, index + 1) : later));
  }
  return 'next';
}

export function runChain(chain: Chain, passage: Passage): Awaitable<Flow> {
  return inOrder(chain, runLink, passage);
}

function runLink(link: Link, passage: Passage): Awaitable<Flow> {
  switch (link.kind) {
    case 'step':
      return runStep(link, passage);
    case 'sites':
      return inOrder(link.named.get(firstSegment(passage.request.subPath)) ?? link.unnamed, runSite, passage);
    case 'user':
      return runUserFile(link, passage);
  }
}

function runStep(link: StepLink, passage: Passage): Awaitable<Flow> {
  try {
    const flow = link.step.authenticate && !passage.response ? authenticate(link, passage) : ask(link, passage);
    return typeof flow === 'string' ? flow : flow.catch((error: unknown) => passage.crash(link, error));
  } catch (error) {
    return passage.crash(link, error);
  }
}

function ask(link: StepLink, passage: Passage): Awaitable<Flow> {
  const { request, response } = passage;
  const { step } = link;
  let answer: Awaitable<Answer>;
  if (response && step.filter) answer = step.filter(request, response);
  else if (!response && step.handle) answer = step.handle(request, passage.failure.status);
  else return 'next';
  return answer instanceof Promise ? answer.then((it) => obey(it, link, passage)) : obey(answer, link, passage);
}

async function authenticate(link: StepLink, passage: Passage): Promise<Flow> {
  const { request } = passage;
  request.personal = true;
  const result = await link.step.authenticate?.(request);
  if (!isCredentials(result)) return obey(result as Answer, link, passage);
  request.credentials = result;
  if (!link.step.handle) passage.tracer?.answered(link, next());
  return ask(link, passage);
}

/** The meaning of every answer. */
function obey(answer: Answer, link: StepLink, passage: Passage): Awaitable<Flow> {
  checkAnswer(answer);
  passage.tracer?.answered(link, answer);
  if (answer.cookies) passage.addCookies(answer.cookies);
  switch (answer.kind) {
    case 'found':
      passage.changeRequest(answer.request ?? passage.request);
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

function producePage(page: Page, flow: Flow, link: StepLink, passage: Passage): Awaitable<Flow> {
  passage.author = link;
  const accept = (init: ReplyInit): Flow => {
    passage.setResponse(toReply(init));
    return flow;
  };
  if (typeof page !== 'function') return accept(page);
  return passage.tracer ? accept({}) : andThen(page(), accept);
}

function runSite(site: Site, passage: Passage): Awaitable<Flow> {
  const outer = passage.request;
  if (passage.response) return 'next';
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
    passage.request = outer;
    return flow === 'stop-site' ? 'next' : flow;
  });
}

function runUserFile(file: UserLink, passage: Passage): Awaitable<Flow> {
  const { request } = passage;
  const { credentials } = request;
  passage.request = request.with({ sitePath: file.prefix, settings: file.settings(request.settings) });
  return andThen(runChain(file.chain, passage), (flow) => {
    // A user chooses the logins of their own site, which must mean nothing to the steps after it.
    request.credentials = credentials;
    return flow === 'stop-site' ? 'next' : flow;
  });
}
