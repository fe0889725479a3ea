import type { UserScope } from '../api/context.js';
import type { StepNode } from '../chain/chain.js';
import type { Placed } from '../chain/outline.js';
import { Substitution } from '../patterns/inverse.js';

/** A step on the way to a file. Without a step, it is the end of the rules. */
export interface Hop {
  readonly node: StepNode | undefined;
  /** A path that leads on from here, if one could be worked out. */
  readonly path: string | undefined;
  leadsOn(path: string): boolean;
}

/** One way in which a user's rules lead to a file: through any rewrites, to the step that serves it. */
export interface Route {
  readonly hops: readonly Hop[];
  /** How much of the file's name the rules spell out. */
  readonly specificity: number;
  /** The steps on it that refuse requests. */
  readonly guards: readonly StepNode[];
  /** The sites and steps around its hops. */
  readonly parents: Placed['parents'];
  /** The rule of its first hop, unless that is the end. */
  readonly first?: Placed;
}

interface Rule extends Placed {
  readonly specificity: number;
  /** Both go between the path below the rule's site and its target, as those of a `Substitution` do. */
  apply(subPath: string): string | undefined;
  invert(target: string): { text?: string } | undefined;
}

const MAX_ROUTES = 64;
/** Puts a route behind all those that the user spelt out: it ends after the rules, or its rewrite outlasts a site. */
const LAST_RESORT = -1e9;

/** Finds the URLs under which a user's rules serve a file. */
export class Routes {
  readonly #prefix: string;
  readonly #hasLastSteps: boolean;
  readonly #folders: Rule[] = [];
  readonly #files: Rule[] = [];
  readonly #rewrites: Rule[] = [];

  constructor(steps: readonly Placed[], { prefix, localPath }: UserScope, hasLastSteps: boolean) {
    this.#hasLastSteps = hasLastSteps;
    this.#prefix = prefix;
    for (const step of steps) {
      const { serves: { pattern, folder, file } = {}, rewrites } = step.traits;
      if (folder !== undefined) {
        const name = escapeName(`${folder}/`.slice(localPath.length + 1));
        const invert: Rule['invert'] = (target) =>
          target.startsWith(name) ? { text: target.slice(name.length) } : undefined;
        this.#folders.push({ ...step, specificity: name.length, apply: (subPath) => name + subPath, invert });
      } else if (pattern && file !== undefined) {
        this.#files.push(ruleOf(step, new Substitution(pattern, escapeName(file.slice(localPath.length + 1)))));
      } else if (rewrites) {
        const substitution = new Substitution(rewrites.pattern, rewrites.path.slice(prefix.length));
        // A rewrite to one page, such as a front controller, or to any path at all, does not claim its target.
        if (substitution.usesGroups && substitution.fixedLength > 0) this.#rewrites.push(ruleOf(step, substitution));
      }
    }
  }

  /**
   * The routes to a file, the most specific first, or `undefined` if there are too many to tell. Both names are relative
   * to the user's folder: `asked` is the folder if the file was found as its index.
   */
  to(file: string, asked: string): Route[] | undefined {
    const [fileName, askedName] = [escapeName(file), escapeName(asked)];
    const none: Route = { hops: [], specificity: 0, guards: [], parents: [] };
    // After the rules, the user's folder is served as it is.
    const own = this.#prefix + askedName;
    const end: Hop = { node: undefined, path: own, leadsOn: (path) => path === own };
    const routes: Route[] = [{ ...none, hops: [end], specificity: LAST_RESORT }];
    const add = (rules: readonly Rule[], target: string, rest: Route): boolean =>
      rules.every((rule) => {
        const source = this.#canPrecede(rule, rest) ? rule.invert(target) : undefined;
        if (source) routes.push(extend(rest, rule, source.text, target));
        return routes.length <= MAX_ROUTES;
      });

    if (!add(this.#folders, askedName, none) || !add(this.#files, fileName, none)) return undefined;
    // This loop also meets the routes that it adds.
    for (const route of routes) {
      const path = route.hops[0]?.path;
      if (path !== undefined && !add(this.#rewrites, path.slice(this.#prefix.length), route)) return undefined;
    }
    return routes.sort((a, b) => b.specificity - a.specificity);
  }

  /** Whether the path that a rule makes can still be in force where a route starts. */
  #canPrecede(rule: Rule, { hops, first }: Route): boolean {
    const { rewrites } = rule.traits;
    if (!rewrites || rewrites.restarts) return !hops.some(({ node }) => node === rule.node);
    if (first ? first.index <= rule.index : !this.#hasLastSteps) return false;
    return rule.parents.every((parent) => 'step' in parent || parent.keepsChanges || first?.parents.includes(parent));
  }
}

function ruleOf(step: Placed, substitution: Substitution): Rule {
  return {
    ...step,
    specificity: substitution.fixedLength,
    apply: (subPath) => substitution.apply(subPath),
    invert: (target) => substitution.invert(target),
  };
}

function extend(route: Route, rule: Rule, subPath: string | undefined, target: string): Route {
  const { node, sitePath, specificity, guards, parents } = rule;
  const isOwn = route.hops.length > 0 && route.specificity >= 0;
  const outlastsSite =
    isOwn && parents.some((parent) => 'path' in parent && parent.keepsChanges && !route.parents.includes(parent));
  const leadsOn = (path: string): boolean => rule.apply(path.slice(sitePath.length)) === target;
  return {
    hops: [{ node, path: subPath === undefined ? undefined : sitePath + subPath, leadsOn }, ...route.hops],
    specificity: route.specificity + specificity + (outlastsSite ? LAST_RESORT : 0),
    guards: [...guards, ...route.guards],
    first: rule,
    parents: [...parents, ...route.parents],
  };
}

/** A file's name as a normal path spells it. */
const escapeName = (name: string): string => name.replace(/[%?#\p{Cc}]/gu, encodeURIComponent);
