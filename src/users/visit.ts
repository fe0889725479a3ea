/**
 * Applies a user's rules to their files, whichever URL or step a request gets them by.
 *
 * A file's paths are its own, those of the links on the way to it, and those at which the user's aliases serve it. The
 * rules of all of them apply. The exception is deliberate publishing: if the request took an alias that names a folder or
 * a file, the rules that cover all of that do not apply.
 */

import type { Request } from '../api/request.js';
import { escapeName } from '../base/paths/path.js';
import { type Ending, fileReading } from '../base/paths/reading.js';
import { type Awaitable, andThen } from '../base/timing/awaitable.js';
import type { StepNode } from '../chain/chain.js';
import { DryRun, type Rule } from '../chain/dry-run.js';
import { traitsOf } from '../chain/outline.js';
import { closedBy, type FileGuard, type Trail } from '../chain/trail.js';
import { coversTarget } from '../files/resolve.js';
import type { Exclusions, FileAccess } from '../policy/access.js';
import type { Route } from './routes.js';
import type { UserFile } from './user-file.js';

/** Finding the rules of an ordinary file takes less, and does not draw on its share of the processor. */
const FREE_MS = 0.25;

const IN_DOUBT: Exclusions = { hidden: [], forbidden: [() => true], why: 'too many rules lead to' };

/** A step that waits until the user's folder has been tried, and the request that reached it. */
export interface Postponed {
  readonly node: StepNode;
  readonly request: Request;
}

type RoutedRule = Rule & { readonly route: Route | undefined };

/** One request's way through a user's file. */
export class UserVisit implements FileGuard {
  readonly file: UserFile;
  /** Present while error pages and filters are being put off until after the file's last steps. */
  postponed: Postponed[] | undefined;
  readonly #entry: Request;
  /** The request as each rewrite saw it. */
  #rewrites: Map<StepNode, Request> | undefined;
  #serversMet = 0;

  /** `earlier` is the visit before a retry. */
  constructor(file: UserFile, entry: Request, earlier: UserVisit | undefined) {
    this.file = file;
    this.#entry = entry;
    this.#rewrites = earlier ? earlier.#rewrites : undefined;
    this.postponed = file.last && [];
  }

  /** Notes that the request has come to a step. Returns whether the step's `handle` must wait. */
  meet(node: StepNode, request: Request): boolean {
    const { step, branches } = node;
    if (step.traits?.serves) this.#serversMet += 1;
    if (step.traits?.rewrites && !this.#rewrites?.has(node))
      this.#rewrites = (this.#rewrites ?? new Map()).set(node, request);
    if (!this.postponed) return false;
    const waits = this.file.fallbacks.has(node);
    // The filters inside a step such as <if> are put off one by one, as the request meets them.
    if (waits || (step.filter && !(step.handle && branches.length > 0))) this.postponed.push({ node, request });
    return waits;
  }

  exclusionsFor(request: Request, access: FileAccess, trail: Trail): Awaitable<Exclusions[]> {
    const { user, names, vet } = this.file;
    const server = trail.step;
    if (trail.guard === this && this.#isDirect(request, access, server))
      return andThen(vet?.(this.#entry, access.path), () => []);
    const check = (all: readonly string[], at: number, found: Exclusions[]): Awaitable<Exclusions[]> => {
      const name = all[at];
      if (name === undefined) return found;
      const path = `${user.localPath}/${name}`;
      const decide = (): Exclusions[] => this.#decide(escapeName(name), request, access, server, trail);
      return andThen(vet?.(this.#entry, path), () =>
        andThen(this.#timed(decide), (more) => {
          const refuses = more.some(({ why }) => why);
          const renamed = path === access.path ? more : more.map((rules) => renaming(rules, access.path, path));
          return refuses ? more : check(all, at + 1, [...found, ...renamed]);
        }),
      );
    };
    return andThen(names.of(access), (all) => check(all, 0, []));
  }

  /**
   * Whether the request has just met all the rules that a dry run would find: it asks for the file by its only path, and
   * gets it from the first step that serves anything. Most requests do, and the dry run took 7% of their time.
   */
  #isDirect({ path }: Request, access: FileAccess, server: StepNode | undefined): boolean {
    const { user, routes, hidesInPassing } = this.file;
    if (this.#serversMet !== 1 || !server?.step.traits?.serves || hidesInPassing || path !== this.#entry.path)
      return false;
    const name = path.slice(user.prefix.length);
    if (access.realPath !== access.path || access.path !== `${user.localPath}/${name}` || name.includes('%'))
      return false;
    for (const [node, seen] of this.#rewrites ?? [])
      if (node.step.traits?.rewrites?.pattern.test(seen.subUrl)) return false;
    return routes.hasNoAlias(name, server);
  }

  #timed<T>(work: () => T): Awaitable<T> {
    const { share } = this.file;
    const startedAt = performance.now();
    if (share.isSpent(startedAt)) return share.rest().then(() => this.#timed(work));
    const result = work();
    share.charge(Math.max(0, performance.now() - startedAt - FREE_MS));
    return result;
  }

  #decide(
    name: string,
    request: Request,
    access: FileAccess,
    server: StepNode | undefined,
    trail: Trail,
  ): Exclusions[] {
    const entry = this.#entry;
    const all = this.#rulesOf(name, access, trail);
    if (!all) return [IN_DOUBT];
    const rules =
      all.some(hides) || trail.require(all) ? this.#unpublished(all, name, request, access, server, trail) : all;
    const unmet = trail.require(rules.filter((rule) => !hides(rule)));
    if (unmet) return [closedBy(unmet)];
    const changed = rules.filter(hides).map(({ node }) => node.step.handle?.(entry, 404));
    if (changed.some((answer) => answer instanceof Promise)) return [IN_DOUBT];
    const settings = changed.flatMap((answer) => (answer && 'request' in answer && answer.request?.settings) || []);
    const own = trail.guard === this ? request.settings : this.file.ownSettings?.(entry.settings);
    // Steps only ever append to these lists.
    return [...settings, own ?? entry.settings].map(({ hidden, forbidden }) => ({
      hidden: hidden.slice(entry.settings.hidden.length),
      forbidden: forbidden.slice(entry.settings.forbidden.length),
    }));
  }

  /** The administrator's rules for a file's own path, and the user's for all of its routes. */
  #rulesOf(name: string, ending: Ending, trail: Trail): RoutedRule[] | undefined {
    const { user, routes, protects } = this.file;
    const { path } = this.#entry;
    const own = user.prefix + name;
    const outer = own === path ? [] : trail.rulesOf((seen) => (seen.path === path ? [fileReading(own, ending)] : []));
    const all = protects ? routes.to(name) : [];
    return (
      all && [
        ...outer.map((rule) => ({ ...rule, route: undefined })),
        ...all.flatMap((route) => this.#rulesOn(route, all, ending).map((rule) => ({ ...rule, route }))),
      ]
    );
  }

  #rulesOn({ path, alias }: Route, all: readonly Route[], ending: Ending): Rule[] {
    const goals = all
      .filter((route) => route.path === path && route.alias?.traits.serves)
      .map((one) => one.alias?.node);
    const extension = alias?.traits.serves?.extensions?.find((one) => path.endsWith(one));
    const run = new DryRun(
      this.#entry,
      fileReading(path, extension && !ending.index ? { extension } : ending),
      (node) => node === alias?.node || goals.includes(node),
    );
    const end = run.chain(this.file.chain);
    if (run.answered) return run.rules;
    // The request was turned away, or failed a condition on its address or a header. Without `last`, leaving the file
    // is the way to the step that serves the folder.
    const stopped = alias || end === 'stop' || (end === 'stop-site' && this.file.last);
    const guard = alias?.parents.find((parent) => 'step' in parent && traitsOf(parent).protects) as
      | StepNode
      | undefined;
    const closing = (stopped && run.stopper) || (guard && { node: guard, request: run.request, closes: true });
    return closing ? [...run.rules, closing] : run.rules;
  }

  /** Leaves out the rules that cover all of what the request's aliases have named. */
  #unpublished(
    rules: RoutedRule[],
    name: string,
    request: Request,
    access: FileAccess,
    server: StepNode | undefined,
    trail: Trail,
  ): RoutedRule[] {
    const { user, routes } = this.file;
    if (!access.path.startsWith(`${user.localPath}/`)) return rules;
    const asked = escapeName(access.path.slice(user.localPath.length + 1));
    const path = request.path.slice(0, request.path.length - (access.pathInfo?.length ?? 0));
    const coveringAll = (spelt: string | undefined): RoutedRule[] => {
      const isWhole = spelt === asked;
      if (spelt === undefined || !(isWhole ? name === asked : name.startsWith(spelt.replace(/[^/]*$/, '')))) return [];
      return this.#rulesOf(spelt, isWhole ? access : {}, trail) ?? [];
    };
    const byServer = access.named ? asked : routes.spelt(asked, path, server, undefined);
    const isFrontController = access.index && routes.isFrontController(asked, path);
    const byRewrite = isFrontController ? asked : routes.spelt(asked, path, server, this.#rewrites);
    // A rewrite leads to a URL, so it does not open what another <static> serves behind a password.
    const isOnTheWay = ({ route }: RoutedRule): boolean => !route?.server || route.server === server;
    const wide = [
      ...coveringAll(byServer),
      ...(byRewrite === byServer ? [] : coveringAll(byRewrite).filter(isOnTheWay)),
    ];
    const exempt = new Set(wide.map(({ node }) => node));
    // A hiding rule is about single files. An alias may show them only if it has an access rule of its own, and comes
    // before a rule for the whole site.
    const holds = (rule: RoutedRule): boolean =>
      hides(rule) && !rule.route?.alias && (rule.request.sitePath !== user.prefix || !routes.isGuarded(server));
    return rules.filter((rule) => !exempt.has(rule.node) || holds(rule));
  }
}

const hides = ({ node }: Rule): boolean => node.step.traits?.protects === 'files';

/** Makes rules for the path `to`, and what is below it, apply to `from`. */
function renaming({ hidden, forbidden }: Exclusions, from: string, to: string): Exclusions {
  const rename = (rules: Exclusions['hidden']): Exclusions['hidden'] =>
    rules.map((rule) => {
      const renamed = (path: string): boolean => coversTarget(rule, to + path.slice(from.length), path);
      return rule.behindLink ? Object.assign(renamed, { behindLink: rule.behindLink }) : renamed;
    });
  return { hidden: rename(hidden), forbidden: rename(forbidden) };
}
