import type { UserScope } from '../api/context.js';
import type { Request } from '../api/request.js';
import { escapeName } from '../base/paths/path.js';
import { decoyOf } from '../base/paths/reading.js';
import { Substitution, sampleOf } from '../base/patterns/inverse.js';
import type { StepNode } from '../chain/chain.js';
import type { Placed } from '../chain/outline.js';

/** A path on the way to a file, and the rule that leads on from it. Without a rule, it is the file's own path. */
export interface Route {
  readonly path: string;
  readonly alias?: Alias;
  /** The user's `<static>` at its end. Without one, it ends at the folder that is served after their rules. */
  readonly server: StepNode | undefined;
  /** The rules that it goes through. */
  readonly through: readonly Alias[];
}

/** A `<static>` or a `<rewrite>`. Its target is a file's name or a path, relative to the user's folder or prefix. */
interface Alias extends Placed {
  /** The start of the target that the rule spells out. */
  readonly fixed: string;
  /** Whether that is all of it. */
  readonly isConstant: boolean;
  apply(subPath: string): string | undefined;
  /** A path below the rule's site that gives this target. */
  invert(target: string): string | undefined;
}

const MAX_ROUTES = 64;

/** Runs a user's aliases backwards, to find the paths under which they serve a file. Names are escaped as in paths. */
export class Routes {
  readonly #prefix: string;
  readonly #hasLastSteps: boolean;
  readonly #servers: Alias[] = [];
  readonly #rewrites: Alias[] = [];

  constructor(steps: readonly Placed[], { prefix, localPath }: UserScope, hasLastSteps: boolean) {
    this.#hasLastSteps = hasLastSteps;
    this.#prefix = prefix;
    for (const step of steps) {
      const { serves: { pattern, folder, file } = {}, rewrites } = step.traits;
      if (folder !== undefined) {
        const fixed = escapeName(`${folder}/`.slice(localPath.length + 1));
        const invert: Alias['invert'] = (name) => (name.startsWith(fixed) ? name.slice(fixed.length) : undefined);
        this.#servers.push({ ...step, fixed, isConstant: false, apply: (subPath) => fixed + subPath, invert });
      } else if (pattern && file !== undefined) {
        this.#servers.push(aliasOf(step, new Substitution(pattern, escapeName(file.slice(localPath.length + 1)))));
      } else if (rewrites) {
        this.#rewrites.push(aliasOf(step, new Substitution(rewrites.pattern, rewrites.path.slice(prefix.length))));
      }
    }
  }

  /** `undefined` if there are too many to tell. */
  to(name: string): Route[] | undefined {
    const routes: Route[] = [{ path: this.#prefix + name, server: undefined, through: [] }];
    const add = (alias: Alias, target: string, { server, through }: Omit<Route, 'path'>): void => {
      const subPath = alias.invert(target);
      if (subPath === undefined) return;
      routes.push({ path: alias.sitePath + subPath, alias, server, through: [alias, ...through] });
    };
    for (const server of this.#servers) add(server, name, { server: server.node, through: [] });
    // This loop also meets the routes that it adds.
    for (const route of routes) {
      if (routes.length > MAX_ROUTES) return undefined;
      for (const rewrite of this.#rewrites) {
        if (this.#canPrecede(rewrite, route)) add(rewrite, route.path.slice(this.#prefix.length), route);
      }
    }
    return routes;
  }

  /** Whether no rule but `server` can lead to a file. It looks only at the start of their targets, so it may err on "no". */
  hasNoAlias(name: string, server: StepNode): boolean {
    const isOneToOne = ({ traits: { serves } }: Alias): boolean => !serves?.pattern && !serves?.extensions;
    const leadsElsewhere = ({ fixed }: Alias): boolean => !name.startsWith(fixed);
    return (
      this.#servers.every((alias) => (alias.node === server && isOneToOne(alias)) || leadsElsewhere(alias)) &&
      this.#rewrites.every((alias) => alias.isConstant || leadsElsewhere(alias))
    );
  }

  /** Whether the path that a rewrite makes can still be in force where a route starts. */
  #canPrecede(rule: Alias, { alias, through }: Route): boolean {
    // A rewrite to one page, such as a front controller, or to any path at all, does not claim its target.
    if (rule.isConstant || !rule.traits.rewrites?.path.slice(this.#prefix.length).replace(/\\\d/g, '')) return false;
    if (rule.traits.rewrites.restarts) return !through.includes(rule);
    if (alias ? alias.index <= rule.index : !this.#hasLastSteps) return false;
    return rule.parents.every((parent) => 'step' in parent || parent.keepsChanges || alias?.parents.includes(parent));
  }

  /** Whether a step is a `<static>` of the user's that stands behind an access rule. */
  isGuarded(node: StepNode | undefined): boolean {
    return this.#servers.some((server) => server.node === node && server.guards.length > 0);
  }

  /**
   * What the user's aliases have spelt out of the file that `server` has found: its `name`, or else a decoy in the
   * deepest folder that they name. `rewrites` holds the request as each rewrite saw it, and `path` is the result without
   * any `PATH_INFO`. `undefined` if the request took no alias.
   */
  spelt(
    name: string,
    path: string,
    server: StepNode | undefined,
    rewrites: Map<StepNode, Request> | undefined,
  ): string | undefined {
    const target = path.slice(this.#prefix.length);
    const rewrite = this.#rewrites.findLast(({ node, traits, fixed }) => {
      const seen = rewrites?.get(node);
      return seen && `${target}/`.startsWith(fixed) && traits.rewrites?.pattern.test(seen.subUrl);
    });
    const alias = this.#servers.find(({ node }) => node === server);
    if (alias?.isConstant || (rewrite && namesWhole(rewrite, target))) return name;
    const decoy = rewrite && decoyOf(rewrite.fixed);
    if (!alias) return decoy;
    const below = alias.sitePath.slice(this.#prefix.length);
    return decoyOf((decoy?.startsWith(below) && alias.apply(decoy.slice(below.length))) || alias.fixed);
  }

  /** Whether a rewrite leads to this script anyway, from the path at which it is also the index. */
  isFrontController(name: string, path: string): boolean {
    return this.#rewrites.some(
      (rule) =>
        namesWhole(rule, name) &&
        path.startsWith(rule.sitePath) &&
        rule.guards.every(({ step }) => step.authenticate) &&
        rule.parents.every((parent) => !('step' in parent) || parent.step.traits?.fallback) &&
        rule.traits.rewrites?.pattern.test(path.slice(rule.sitePath.length)),
    );
  }
}

/** As `index.php`, `index.php\1` and `index.php/\1` all do. */
const namesWhole = ({ fixed, isConstant }: Alias, target: string): boolean =>
  fixed === `${target}/` || (fixed === target && (isConstant || !/(^|\/)$/.test(target)));

function aliasOf(step: Placed, substitution: Substitution): Alias {
  return {
    ...step,
    fixed: substitution.fixedStart,
    isConstant: !substitution.usesGroups,
    apply: (subPath) => substitution.apply(subPath),
    invert(target) {
      const source = substitution.invert(target);
      // If a path may exist but was not found, any path of the rule's stands in for it.
      return source && (source.text ?? sampleOf(substitution.pattern));
    },
  };
}
