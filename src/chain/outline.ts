import type { Traits } from '../api/traits.js';
import type { Nodes, Site, StepNode } from './chain.js';

/** A step, and where it stands. */
export interface Placed {
  readonly node: StepNode;
  readonly traits: Traits;
  /** Its rank in document order. */
  readonly index: number;
  /** The path of its site, with a slash at each end. */
  readonly sitePath: string;
  /** The sites and steps around it, from the outermost. */
  readonly parents: readonly (Site | StepNode)[];
  /** The steps that refuse requests and that every request must pass to get here. */
  readonly guards: readonly StepNode[];
}

export function traitsOf({ step }: StepNode): Traits {
  return step.authenticate ? { protects: 'requests', ...step.traits } : (step.traits ?? {});
}

/** All steps of a chain in document order, those inside sites and other steps too. */
export function outline(chain: Nodes, sitePath: string): Placed[] {
  const steps: Placed[] = [];
  function walk(nodes: Nodes, where: Pick<Placed, 'sitePath' | 'parents' | 'guards'>): void {
    let { guards } = where;
    for (const node of nodes) {
      if (node.kind === 'sites') {
        for (const site of node.all) {
          walk(site.chain, { sitePath: where.sitePath + site.path, parents: [...where.parents, site], guards });
        }
      } else if (node.kind === 'step') {
        const traits = traitsOf(node);
        steps.push({ ...where, node, traits, index: steps.length, guards });
        if (traits.protects === 'requests') guards = [...guards, node];
        for (const branch of node.branches) walk(branch, { ...where, parents: [...where.parents, node], guards });
      }
    }
  }
  walk(chain, { sitePath, parents: [], guards: [] });
  return steps;
}

/** Whether any of the steps refuses, limits or turns away requests. */
export function holdsRules(steps: readonly Placed[]): boolean {
  return steps.some(
    ({ traits: { protects, limits, steers, testsPaths }, node }) =>
      protects === 'requests' || limits || testsPaths || (steers && node.branches.length === 0),
  );
}

/** What the filters of a site or host, but not those of the sites inside it, may append to an entity tag. */
export function etagSuffixesOf(steps: readonly Placed[]): string[] | undefined {
  const own = steps.filter(({ parents }) => parents.every((parent) => 'step' in parent));
  const suffixes = own.flatMap(({ traits }) => traits.etagSuffixes ?? []);
  return suffixes.length > 0 ? suffixes : undefined;
}
