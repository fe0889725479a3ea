/**
 * When a request resolves to a resource whose own path is not the one asked for, the access rules and rate limits of that
 * path apply too.
 *
 * The trail records each place where the request's path decided its way. When a step is about to serve a file or to
 * forward a URL, a dry run from each of those places lists the rules that the other path would have met. If the request
 * has yet to pass one, the step is refused; the rule is then run, and the step is asked again.
 */
import type { Answer } from '../api/answer.js';
import type { Request } from '../api/request.js';
import { escapeName } from '../base/paths/path.js';
import { fileReading, otherPathsOf, pathBelow, type Reading, upstreamReading } from '../base/paths/reading.js';
import { type Awaitable, allOf, andThen } from '../base/timing/awaitable.js';
import type { AccessCheck, Checked, Exclusions, FileAccess } from '../policy/access.js';
import { type Flow, type Nodes, type SitesNode, type StepNode, sitesFor } from './chain.js';
import { DryRun, pathTest, type Rule } from './dry-run.js';
import { ifNext, inOrder } from './flow.js';
import { outline, traitsOf } from './outline.js';
import { runNode } from './run.js';
import type { RequestState, Wrapper } from './state.js';

/** Knows the own paths of the files in one folder, and applies the rules of one part of the chain to them. */
export interface FileGuard {
  exclusionsFor(request: Request, access: FileAccess, trail: Trail): Awaitable<readonly Exclusions[]>;
}

/** A place where another path might have gone another way. */
interface Fork {
  readonly node: SitesNode | StepNode;
  readonly request: Request;
  readonly guard: FileGuard | undefined;
}

type Readings = (seen: Request) => readonly Reading[];

export const closedBy = ({ node, request }: Rule): Exclusions => ({
  hidden: [],
  forbidden: [() => true],
  why: `its path ${request.path} is subject to ${node.tag}, which must first allow`,
});

export class Trail implements AccessCheck {
  /** By name. They stay in force after the request has left their part of the chain. */
  guards: Map<string, FileGuard> | undefined;
  /** The guard of the part that the request is in. */
  guard: FileGuard | undefined;
  /** The step that was asked last. */
  step: StepNode | undefined;
  #forks: Fork[] = [];
  /** The paths with which the request has passed each rule. */
  #passed: Map<StepNode, readonly string[]> | undefined;
  #due: readonly Rule[] | undefined;
  /** The other paths of what was resolved last, for the rules that come after the response. */
  #readings: Readings | undefined;

  readonly wrapper: Wrapper = (item, state, proceed) =>
    'kind' in item && item.kind !== 'custom'
      ? this.#follow(item, state, () => proceed(item, state))
      : proceed(item, state);

  /** The request's trail. It starts now if there is none, as a copy of `other` if that is given. */
  static of(state: RequestState, other?: Trail): Trail {
    const checked = state.request as Request & Checked;
    if (checked.access) return checked.access as Trail;
    const trail = new Trail();
    if (other) {
      trail.guards = other.guards && new Map(other.guards);
      trail.#forks = [...other.#forks];
      trail.#passed = new Map(other.#passed);
    }
    checked.access = trail;
    state.wrap = trail.wrapper;
    return trail;
  }

  exclusionsFor(request: Request, access: FileAccess): Awaitable<readonly Exclusions[]> {
    const own = access.named ? undefined : ownPathOf(request, access);
    // A compressed copy, or a file that a gateway names, stands for what was resolved before it.
    if (own || access.named) this.#readings = own;
    const unmet = own && this.require(this.rulesOf(own));
    if (unmet) return [closedBy(unmet)];
    const all = Array.from(this.guards?.values() ?? [], (guard) => guard.exclusionsFor(request, access, this));
    return andThen(allOf(all), (lists) => lists.flat());
  }

  admitsForwarding(spell: (rawPath: string) => string): boolean {
    const readings: Readings = ({ path, rawPath }) => [path, ...otherPathsOf(spell(rawPath))].map(upstreamReading);
    this.#readings = readings;
    return !this.require(this.#forks.flatMap((fork) => this.#rulesAt(fork, readings)));
  }

  /** The rules that a file's own path would have met, but for those that a guard looks after. */
  rulesOf(readings: Readings): Rule[] {
    return this.#forks.flatMap((fork) => (fork.guard ? [] : this.#rulesAt(fork, readings)));
  }

  /** Notes the rules that the request has yet to pass, and returns one of them. */
  require(rules: readonly Rule[]): Rule | undefined {
    const due = rules.filter((rule) => !this.#hasPassed(rule));
    const closing = due.find(({ closes }) => closes);
    this.#due = closing || due.length === 0 ? undefined : due;
    return closing ?? due[0];
  }

  #hasPassed({ node, request, perPath, closes }: Rule): boolean {
    const paths = this.#passed?.get(node);
    return !closes && paths !== undefined && (!perPath || paths.includes(request.path));
  }

  #follow(node: SitesNode | StepNode, state: RequestState, proceed: () => Awaitable<Flow>): Awaitable<Flow> {
    const { request, response, failure } = state;
    const fork = { node, request, guard: this.guard };
    if (node.kind === 'sites') {
      if (node.hasRules && !response) this.#forks.push(fork);
      return proceed();
    }
    const { testsPaths, steers, protects, limits, fallback } = traitsOf(node);
    if (response) {
      const late = testsPaths && this.#readings ? this.#rulesAt(fork, this.#readings, true) : [];
      return ifNext(this.#run(late, state), proceed);
    }
    const isRule = !steers && (protects === 'requests' || limits);
    if (testsPaths || (isRule && node.branches.length === 0)) this.#forks.push(fork);
    this.step = node;
    this.#due = this.#readings = undefined;
    return andThen(proceed(), (flow) => {
      const due = this.#due;
      this.#due = undefined;
      if (state.response) return flow;
      if (isRule && flow === 'next') {
        this.#passed ??= new Map();
        this.#passed.set(node, [...(this.#passed.get(node) ?? []), request.path]);
      }
      // An error page is not worth a password.
      if (!due || fallback || !(flow === 'next' || flow.startsWith('stop-'))) return flow;
      state.failure = failure;
      state.request = request;
      return ifNext(this.#run(due, state), () => {
        if (state.response || due.every((rule) => this.#hasPassed(rule))) return runNode(node, state);
        state.failure = { status: 403 };
        return 'stop-all';
      });
    });
  }

  #run(rules: readonly Rule[], state: RequestState): Awaitable<Flow> {
    return inOrder(rules, (rule) => (this.#hasPassed(rule) ? 'next' : this.#runRule(rule, state)), state);
  }

  #runRule({ node, request }: Rule, state: RequestState): Awaitable<Flow> {
    const { request: outer, latest } = state;
    const { credentials } = outer;
    const forks = this.#forks.length;
    state.tracer?.enter(node, `as ${request.path}`);
    state.request = request;
    return andThen(runNode(node, state), (flow) => {
      state.tracer?.leave();
      state.request = outer;
      if (flow !== 'retry') state.latest = latest;
      // A rule that starts the request again, as for a login page, has given it another resource.
      this.#forks.length = flow === 'retry' ? 0 : forks;
      // The logins of a guarded part mean nothing outside it.
      if (node.owner && !this.guard) outer.credentials = credentials;
      return flow;
    });
  }

  #rulesAt(fork: Fork, readings: Readings, answered = false): Rule[] {
    const { sitePath } = fork.request;
    return readings(fork.request)
      .filter(({ path, byUpstream }) => pathBelow(path, sitePath, byUpstream) !== undefined)
      .flatMap((reading) => this.#diverge(fork, reading, answered))
      .filter(({ node }) => node.step.traits?.protects !== 'files');
  }

  /** The rules on the way that a reading takes from a fork, if the request did not take it. */
  #diverge({ node, request: seen }: Fork, reading: Reading, answered: boolean): Rule[] {
    const { path, byUpstream } = reading;
    // If another step serves a file's path, the rules after that step are not about this file.
    const isGoal = (step: StepNode, { subPath }: Request): boolean =>
      !byUpstream && serves(step) && step.step.traits?.serves?.pattern?.test(subPath) !== false;
    const start = (): DryRun => new DryRun(seen, reading, isGoal, answered);
    if (node.kind === 'sites') {
      const entered = (site: { path: string }): boolean => `${seen.subPath}/`.startsWith(site.path);
      if (sitesFor(node, pathBelow(path, seen.sitePath, byUpstream) ?? '').every(entered)) return [];
      const run = start();
      return rulesOf(run, run.sites(node, entered) !== 'next');
    }
    const { steers, testsPaths = [] } = traitsOf(node);
    // A rule may look at the path itself, as the service behind <authrequest> does.
    if (!steers) return byUpstream && path !== seen.path ? [{ node, request: start().request, perPath: true }] : [];
    const test = pathTest(reading, seen.sitePath, !node.owner);
    if (testsPaths.every((pattern) => test(pattern) === pattern.test(seen.subPath))) return [];
    const [taken, other] = [steers(seen, (pattern) => pattern.test(seen.subPath)), steers(seen, test)];
    if (other === taken) return [];
    const run = start();
    const rules = rulesOf(run, run.obey(other, node) !== 'next');
    if (answered || !byUpstream || !stepsOf(taken).some((step) => step === this.step)) return rules;
    // The upstream is behind a condition that the reading fails. That is allowed if only the case differs and the
    // condition picks among servers, or if the condition admits the path with its %2F, as `projects/[^/]+` does.
    const isRouted = path === seen.path && stepsOf(other).some(serves);
    const isAdmitted = (): boolean =>
      path === seen.path.replace(/%2F|\\/g, '/') &&
      steers(seen, (pattern) => test(pattern) || pattern.test(seen.subPath)) === taken;
    return isRouted || isAdmitted() ? rules : [{ node, request: run.request, closes: true }];
  }
}

const serves = ({ step }: StepNode): boolean => step.traits?.serves !== undefined;

const rulesOf = ({ rules, stopper }: DryRun, stopped: boolean): Rule[] =>
  stopped && stopper ? [...rules, stopper] : rules;

const stepsOf = (answer: Answer): StepNode[] =>
  answer.kind === 'sub-result' ? outline(answer.chain as Nodes, '/').map(({ node }) => node) : [];

/** A file's own path, if its URL ends otherwise. A rule that came before a rewrite counts if that left the end as it was. */
function ownPathOf({ path }: Request, access: FileAccess): Readings | undefined {
  const { index, pathInfo = '', extension } = access;
  if (!index && !pathInfo && !extension) return undefined;
  const end = path.slice(path.lastIndexOf('/', path.length - pathInfo.length - 2));
  return (seen) => {
    if (!seen.path.endsWith(end)) return [];
    if (extension) {
      const isWritten = escapeName(access.path).endsWith(end);
      return [fileReading(isWritten ? seen.path : seen.path + extension, access)];
    }
    const own = index ? seen.path.replace(/\/?$/, '/') + index : seen.path.slice(0, -pathInfo.length);
    return [fileReading(own, { index, pathInfo })];
  };
}
