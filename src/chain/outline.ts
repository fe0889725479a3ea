import type { Chain, Site, StepLink } from './chain.js';
import type { Traits } from './traits.js';

/** A step, and where it stands. */
export interface Placed {
  readonly link: StepLink;
  readonly traits: Traits;
  /** Its rank in document order. */
  readonly index: number;
  /** The path of its site, with a slash at each end. */
  readonly sitePath: string;
  /** The sites and steps around it, from the outermost. */
  readonly parents: readonly (Site | StepLink)[];
  /** The steps that refuse requests and that every request must pass to get here. */
  readonly guards: readonly StepLink[];
}

export function traitsOf({ step }: StepLink): Traits {
  return step.authenticate ? { protects: 'requests', ...step.traits } : (step.traits ?? {});
}

/** All steps of a chain in document order, those inside sites and other steps too. */
export function outline(chain: Chain, sitePath: string): Placed[] {
  const steps: Placed[] = [];
  function walk(links: Chain, where: Pick<Placed, 'sitePath' | 'parents' | 'guards'>): void {
    let { guards } = where;
    for (const link of links) {
      if (link.kind === 'sites') {
        for (const site of link.all) {
          walk(site.chain, { sitePath: where.sitePath + site.path, parents: [...where.parents, site], guards });
        }
      } else if (link.kind === 'step') {
        const traits = traitsOf(link);
        steps.push({ ...where, link, traits, index: steps.length, guards });
        if (traits.protects === 'requests') guards = [...guards, link];
        for (const branch of link.branches) walk(branch, { ...where, parents: [...where.parents, link], guards });
      }
    }
  }
  walk(chain, { sitePath, parents: [], guards: [] });
  return steps;
}
