/**
 * Keeps what a user's file protects from being served by any other step.
 *
 * The file's rules are about URLs, but later steps serve files. So for each file in the user's folder that a request is
 * about to get, the rules are run backwards to find the routes on which they would serve it. The routes that name the
 * file most closely decide: it may be served if one of them is open to this client. The real request has usually just
 * taken such a route. If not, a `Probe` tries it.
 */

import type { Request } from '../api/request.js';
import type { StepNode } from '../chain/chain.js';
import type { UserFileObserver } from '../chain/state.js';
import { addedRules, type Exclusions, type FileGuard, joinRules } from '../files/file-guard.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';
import { Probe } from './probe.js';
import type { Route, Routes } from './routes.js';
import type { UserFile } from './user-file.js';

/** Finding the routes of an ordinary file takes less, and does not draw on its share of the processor. */
const FREE_MS = 0.25;

const CLOSED: Exclusions = { hidden: [], forbidden: [() => true], why: "the user's rules protect" };

/** A step that waits until the user's folder has been tried, and the request that reached it. */
export interface Postponed {
  readonly node: StepNode;
  readonly request: Request;
}

/** One request's way through a user's file. */
export class UserVisit implements FileGuard, UserFileObserver {
  readonly file: UserFile;
  /** Present while error pages and filters are being put off until after the file's last steps. */
  postponed: Postponed[] | undefined;
  readonly #entry: Request;
  /** The path that the request had at each step that serves or rewrites, and under `undefined` at the end. */
  readonly #reached = new Map<StepNode | undefined, string>();
  /** The hiding rules of the sites that the request has left, with each site's folder. */
  readonly #left: { folder: string; rules: Exclusions }[] = [];
  #probed: Map<string, Promise<Exclusions | undefined>> | undefined;

  constructor(file: UserFile, entry: Request) {
    this.file = file;
    this.#entry = entry;
    this.postponed = file.last && [];
  }

  /** Notes that the request has come to a step. Returns whether the step's `handle` must wait. */
  meet(node: StepNode, request: Request): boolean {
    const { step, branches } = node;
    if (step.traits?.serves || step.traits?.rewrites) this.#reached.set(node, request.path);
    if (!this.postponed) return false;
    const waits = this.file.fallbacks.has(node);
    // The filters inside a step such as <if> are put off one by one, as the request meets them.
    if (waits || (step.filter && !(step.handle && branches.length > 0))) this.postponed.push({ node, request });
    return waits;
  }

  reachEnd({ path }: Request): void {
    this.#reached.set(undefined, path);
  }

  /** Keeps the hiding rules of a site, or of the whole file, in force for the files of that site. */
  leave(outer: Request, inner: Request, sitePath: string): void {
    const [before, after] = [outer.settings, inner.settings];
    if (before.hidden === after.hidden && before.forbidden === after.forbidden) return;
    this.#left.push({ folder: sitePath.slice(this.file.user.prefix.length - 1), rules: addedRules(before, after) });
  }

  rulesFor(path: string, asked: string): Awaitable<Exclusions | undefined> {
    const { user, routes, vet } = this.file;
    if (!path.startsWith(`${user.localPath}/`)) return undefined;
    const relative = (name: string): string => name.slice(user.localPath.length + 1);
    return andThen(vet?.(this.#entry, path), () =>
      andThen(routes && this.#decide(routes, relative(path), relative(asked)), (rules) => {
        if (rules === CLOSED || this.#left.length === 0) return rules;
        const kept = this.#left.filter(({ folder }) => `/${relative(path)}`.includes(folder));
        return joinRules([...kept.map((site) => site.rules), ...(rules ? [rules] : [])]);
      }),
    );
  }

  #decide(all: Routes, name: string, asked: string): Awaitable<Exclusions | undefined> {
    const { share } = this.file;
    const known = this.#probed?.get(name);
    if (known) return known;
    const startedAt = performance.now();
    if (share.isSpent(startedAt)) return share.rest().then(() => this.#decide(all, name, asked));
    const routes = all.to(name, asked);
    share.charge(Math.max(0, performance.now() - startedAt - FREE_MS));
    if (!routes) return CLOSED;
    if (routes.some((route) => this.#took(route) && isDecisive(route, routes))) return undefined;
    const verdict = this.#probe(routes, `${this.file.user.localPath}/${name}`);
    this.#probed = (this.#probed ?? new Map()).set(name, verdict);
    return verdict;
  }

  #took({ hops }: Route): boolean {
    return hops.every(({ node, leadsOn }) => {
      const path = this.#reached.get(node);
      return path !== undefined && leadsOn(path);
    });
  }

  async #probe(routes: readonly Route[], path: string): Promise<Exclusions | undefined> {
    let refusal: Exclusions | undefined;
    for (const [index, route] of routes.entries()) {
      if (refusal && route.specificity !== routes[index - 1]?.specificity) break;
      if (this.#took(route)) return undefined;
      const result = await new Probe(this.file, route, this.#entry).run();
      if (result === undefined) continue;
      const rules = result === 'closed' ? CLOSED : result.rules;
      if ([...rules.hidden, ...rules.forbidden].some((covers) => covers(path))) refusal ??= rules;
      else if (result !== 'closed' && !result.diverted) return rules;
    }
    return refusal;
  }
}

/** Whether taking a route settles the matter: none names the file more closely, or it has a guard that those lack. */
function isDecisive({ specificity, guards }: Route, all: readonly Route[]): boolean {
  const closer = all.filter((route) => route.specificity > specificity);
  const innermost = guards.at(-1);
  return closer.every((route) => innermost !== undefined && !route.guards.includes(innermost));
}
