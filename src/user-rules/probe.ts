import { type Answer, checkAnswer, isCredentials } from '../api/answer.js';
import type { Request } from '../api/request.js';
import { noteStep } from '../api/sharing.js';
import type { Nodes, Site, StepNode, UserFileNode } from '../chain/chain.js';
import { traitsOf } from '../chain/outline.js';
import { atSite } from '../chain/run.js';
import { Stopwatch } from '../chain/stopwatch.js';
import { addedRules, type Exclusions, joinRules } from '../files/file-guard.js';
import { encodePath } from '../paths/path.js';
import type { Route } from './routes.js';
import type { UserFile } from './user-file.js';

interface Arrival {
  /** The hiding rules that hold at the route's end. */
  readonly rules: Exclusions;
  /** Whether a real request would have been rewritten off the route. */
  readonly diverted: boolean;
}

type Outcome = 'next' | 'stop-site' | 'retry' | 'refused' | 'elsewhere';

/**
 * A dry run of a user's rules along one route, as the client of a real request. Nothing is served, no hook runs, and only
 * the route's own rewrites apply.
 */
export class Probe {
  readonly #file: UserFile;
  readonly #route: Route;
  readonly #entry: Request;
  readonly #stopwatch = new Stopwatch();
  /** Whether each guard that was met is known to have let the client in. */
  readonly #admitted = new Map<StepNode, boolean>();
  /** The hiding rules of the sites that it has left. */
  readonly #left: Exclusions[] = [];
  #request: Request;
  #hop = 0;
  #diverted = false;
  #arrival: Arrival | undefined;

  /** `entry` is the real request, as it entered the user's file. */
  constructor(file: UserFile, route: Route, entry: Request) {
    this.#file = file;
    this.#route = route;
    this.#entry = entry;
    this.#request = entry;
  }

  /** `closed` if the client is kept out; `undefined` if the route leads elsewhere. */
  async run(): Promise<Arrival | 'closed' | undefined> {
    const { hops, guards } = this.#route;
    const start = hops[0]?.path;
    let outcome: Outcome = start === undefined ? 'elsewhere' : 'retry';
    for (let path = start ?? ''; outcome === 'retry'; path = this.#request.path) {
      this.#request = atSite(this.#entry.withUrl(encodePath(path)), this.#file.user.prefix);
      outcome = await this.#chain(this.#file.chain);
    }
    if (outcome === 'next' || outcome === 'stop-site') this.#arriveAt(undefined);
    if (this.#arrival && outcome !== 'refused') return this.#arrival;
    const inDoubt = [...guards, ...this.#admitted.keys()].some((guard) => !this.#admitted.get(guard));
    return outcome === 'refused' || inDoubt ? 'closed' : undefined;
  }

  #arriveAt(node: StepNode | undefined): void {
    if (this.#arrival || !this.#isAtHop(node)) return;
    const rules = joinRules([...this.#left, addedRules(this.#entry.settings, this.#request.settings)]);
    this.#arrival = { rules, diverted: this.#diverted };
  }

  #isAtHop(node: StepNode | undefined): boolean {
    const hop = this.#route.hops[this.#hop];
    return hop !== undefined && hop.node === node && hop.path === this.#request.path;
  }

  async #chain(chain: Nodes): Promise<Outcome> {
    for (const part of chain.flatMap((node): readonly (Site | StepNode | UserFileNode)[] =>
      node.kind === 'sites' ? node.all : [node],
    )) {
      let outcome: Outcome = 'next';
      if ('step' in part) outcome = await this.#step(part);
      else if ('path' in part && !this.#arrival && this.#request.subPath.startsWith(part.path))
        outcome = await this.#site(part);
      if (outcome !== 'next') return outcome;
    }
    return 'next';
  }

  async #site(site: Site): Promise<Outcome> {
    const outer = this.#request;
    const wasDiverted = this.#diverted;
    this.#request = atSite(outer, outer.sitePath + site.path);
    const outcome = await this.#chain(site.chain);
    if (outcome !== 'next' && outcome !== 'stop-site') return outcome;
    this.#left.push(addedRules(outer.settings, this.#request.settings));
    if (!site.keepsChanges) this.#diverted = wasDiverted;
    this.#request = site.keepsChanges ? atSite(this.#request, outer.sitePath) : outer;
    return 'next';
  }

  async #step(node: StepNode): Promise<Outcome> {
    const { serves, rewrites, fallback, protects } = traitsOf(node);
    const { step, branches } = node;
    if (serves) this.#arriveAt(node);
    if (serves || (this.#arrival && !protects && branches.length === 0)) return 'next';
    // A step such as <forbidden> refuses even a request that has its response.
    if (this.#arrival)
      return this.#obey(await this.#timed(() => step.filter?.(this.#request, { status: 200, headers: {} })), false);
    const onRoute = rewrites !== undefined && this.#isAtHop(node);
    if (onRoute) this.#hop += 1;
    // It would run only if the file did not exist, unless the route itself goes through it.
    if (fallback && !this.#route.parents.includes(node)) return 'next';
    if (protects === 'requests') this.#admitted.set(node, false);
    if (step.authenticate) {
      noteStep(this.#request, step, false, false);
      const result = await this.#timed(() => step.authenticate?.(this.#request));
      if (!isCredentials(result)) return this.#obey(result, false);
      this.#admitted.set(node, true);
    }
    return this.#obey(await this.#timed(() => step.handle?.(this.#request, 404)), onRoute);
  }

  /** A probe draws on the file's share of the processor, as its real requests do. */
  async #timed<T>(call: () => T): Promise<Awaited<T>> {
    const { share } = this.#file;
    while (!this.#stopwatch.start(share)) {
      await share.rest();
      this.#entry.signal.throwIfAborted();
    }
    const result = call();
    this.#stopwatch.stop(share);
    return await result;
  }

  async #obey(answer: Answer | undefined, mayRewrite: boolean): Promise<Outcome> {
    if (answer === undefined) return 'next';
    checkAnswer(answer);
    switch (answer.kind) {
      case 'next':
      case 'stop-site':
        return answer.kind;
      case 'found':
        return this.#arrival ? 'next' : 'elsewhere';
      case 'found-stop':
        return 'elsewhere';
      case 'sub-result':
        return this.#chain(answer.chain as Nodes);
      case 'continue-with':
        if (mayRewrite || answer.request.path === this.#request.path) this.#request = answer.request;
        else this.#diverted = true;
        return 'next';
      case 'retry-with':
        if (mayRewrite) this.#request = answer.request;
        else this.#diverted = true;
        return mayRewrite ? 'retry' : 'next';
      default:
        return 'refused';
    }
  }
}
