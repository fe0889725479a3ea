import { type Answer, checkAnswer } from '../api/answer.js';
import type { Request } from '../api/request.js';
import type { PathTest } from '../api/traits.js';
import { encodePath } from '../base/paths/path.js';
import { foldCase, pathBelow, type Reading } from '../base/paths/reading.js';
import { lowerCased } from '../base/patterns/lower-case.js';
import { type Nodes, type Site, type SitesNode, type StepNode, sitesFor } from './chain.js';
import { traitsOf } from './outline.js';

/** An access rule, a rate limit or a hiding rule, and the request as it would reach it. */
export interface Rule {
  readonly node: StepNode;
  readonly request: Request;
  /** It has turned the request away already, so there is nothing to run. */
  readonly closes?: boolean;
  /** Having passed it under another path does not count. */
  readonly perPath?: boolean;
}

type End = 'next' | 'stop-site' | 'stop';

/** Decides the `<path>` conditions of a step in the site at `sitePath`. */
export function pathTest({ path, twins, byUpstream }: Reading, sitePath: string, trusted: boolean): PathTest {
  return (pattern) => {
    const test = (whole: string): boolean => {
      const subPath = pathBelow(whole, sitePath, byUpstream);
      if (subPath === undefined) return false;
      if (pattern.test(subPath)) return true;
      if (!byUpstream) return false;
      // An untrusted pattern must stay on its own engine, which bounds its time.
      const [folded, lower] = [foldCase(subPath), trusted ? lowerCased(pattern) : pattern];
      return (folded !== subPath || lower !== pattern) && lower.test(folded);
    };
    return test(path) || twins.some((twin) => test(twin.path) && !(twin.decoy && test(twin.decoy)));
  };
}

/** The request at another path. Where case is ignored, a rule thus sees its site as the configuration spells it. */
function moved(request: Request, sitePath: string, subPath: string): Request {
  const { path, query } = request;
  const isSame = path === sitePath + subPath;
  return (isSame ? request : request.withUrl(encodePath(sitePath + subPath) + (query && `?${query}`))).with({
    sitePath,
    subPath,
  });
}

/**
 * Lists the rules that a request would meet under another path. It calls only the steps that steer, so nothing is served,
 * rewritten or charged.
 */
export class DryRun {
  readonly rules: Rule[] = [];
  /** The last step that left a site or more before the goal. */
  stopper: Rule | undefined;
  /** Whether the request has its response. From then on, only filters can refuse it. */
  answered: boolean;
  readonly #reading: Reading;
  readonly #isGoal: (node: StepNode, request: Request) => boolean;
  #request: Request;

  /** `seen` is the real request, where the run starts. A step for which `isGoal` holds would make the response, or change the path. */
  constructor(
    seen: Request,
    reading: Reading,
    isGoal: (node: StepNode, request: Request) => boolean,
    answered = false,
  ) {
    const { path, byUpstream } = reading;
    this.#request = moved(seen, seen.sitePath, pathBelow(path, seen.sitePath, byUpstream) ?? '');
    this.#reading = reading;
    this.#isGoal = isGoal;
    this.answered = answered;
  }

  get request(): Request {
    return this.#request;
  }

  chain(nodes: Nodes): End {
    let afterServer = false;
    for (const node of nodes) {
      if (node.kind === 'custom') continue;
      const end = node.kind === 'sites' ? this.sites(node) : this.#step(node, afterServer);
      if (end !== 'next') return end;
      afterServer ||= node.kind === 'step' && node.step.traits?.serves !== undefined;
    }
    return 'next';
  }

  sites(node: SitesNode, isSkipped?: (site: Site) => boolean): End {
    const outer = this.#request;
    for (const site of sitesFor(node, outer.subPath)) {
      const sitePath = outer.sitePath + site.path;
      const subPath = pathBelow(this.#reading.path, sitePath, this.#reading.byUpstream);
      if (this.answered || subPath === undefined || isSkipped?.(site)) continue;
      this.#request = moved(outer, sitePath, subPath);
      const end = this.chain(site.chain);
      this.#request = outer;
      if (end === 'stop') return end;
    }
    return 'next';
  }

  #step(node: StepNode, afterServer: boolean): End {
    const { step, branches } = node;
    const { serves, rewrites, steers, protects, limits } = traitsOf(node);
    const request = this.#request;
    if (this.answered ? !step.filter : !(step.handle || step.authenticate)) return 'next';
    if (!this.answered && this.#isGoal(node, request)) {
      this.answered = true;
      if (rewrites) return 'stop';
    } else if (steers) {
      const answer = steers(request, pathTest(this.#reading, request.sitePath, !node.owner));
      // After the step that serves a site, a bare <stop/> says only that there is nothing else here.
      return afterServer && branches.length === 0 && answer.kind !== 'continue-with' ? 'next' : this.obey(answer, node);
    } else if (branches.length > 0 && !serves && !step.authenticate) return this.#branches(node);
    else if (protects || limits) this.rules.push({ node, request });
    return 'next';
  }

  /** A step that does not say how it steers may take any branch. One that an untrusted file may hold is harmless to ask. */
  #branches(node: StepNode): End {
    const answer = node.owner && !this.answered ? node.step.handle?.(this.#request, 404) : undefined;
    if (answer instanceof Promise) answer.catch(() => {});
    else if (answer) return this.obey(answer, node);
    return this.chain(node.branches.flat());
  }

  obey(answer: Answer, node: StepNode): End {
    checkAnswer(answer);
    if (answer.kind === 'sub-result') return this.chain(answer.chain as Nodes);
    if (answer.kind === 'continue-with') this.#request = answer.request;
    if (!answer.kind.startsWith('stop-')) return 'next';
    if (!this.answered) this.stopper = { node, request: this.#request, closes: true };
    return answer.kind === 'stop-site' && !this.answered ? 'stop-site' : 'stop';
  }
}
