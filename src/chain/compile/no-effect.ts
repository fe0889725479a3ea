/**
 * Finds steps that their place makes useless: a filter that comes before the steps which respond, and a step that comes
 * after one which answers everything. A step that declares nothing about itself is taken to respond now and then, so it
 * never causes a warning.
 */

import type { Problem } from '../../base/diagnostics/problem.js';
import type { Placed } from '../outline.js';
import { answersEverything, mayRespond, overlap, placeOf } from './responders.js';

export function stepsWithoutEffect(steps: readonly Placed[]): Problem[] {
  return [...earlyFilters(steps), ...unreachable(steps)];
}

function earlyFilters(steps: readonly Placed[]): Problem[] {
  const responders = steps.filter((step) => mayRespond(step) || step.traits.fallback);
  return steps.filter(isFilter).flatMap((filter) => {
    // Only a filter that encodes the body has suffixes for its entity tag.
    const needsBody = filter.traits.etagSuffixes !== undefined;
    const feeds = (step: Placed): boolean =>
      step.index < filter.index && overlap(step, filter) && !(needsBody && step.traits.responds === 'without-body');
    if (responders.some(feeds)) return [];
    const later = responders.findLast((step) => step.index > filter.index && overlap(step, filter) && isSource(step));
    if (!later) return [];
    const { tag, position } = filter.node;
    const message = `${tag} has no effect here: it changes responses, and comes before the step that makes them`;
    return [{ message, position, hint: `Move it after the ${placeOf(later.node)}.` }];
  });
}

function isFilter({ node: { step, hooks, branches }, traits }: Placed): boolean {
  const doesMore = step.authenticate || hooks || branches.length > 0;
  return step.filter !== undefined && !doesMore && (!step.handle || traits.responds === 'without-body');
}

const isSource = (step: Placed): boolean => mayRespond(step) && step.traits.responds === undefined;

function unreachable(steps: readonly Placed[]): Problem[] {
  const catchAlls = new Map<string, Placed>();
  return steps.flatMap((step) => {
    const earlier = foldersOf(step.sitePath).flatMap((path) => catchAlls.get(path) ?? [])[0];
    const isConditional = step.parents.some((parent) => 'step' in parent);
    if (!earlier && answersEverything(step) && !isConditional) catchAlls.set(step.sitePath, step);
    if (!earlier || !mayRespond(step) || step.node.step.filter || step.node.hooks) return [];
    // The protection between them gets the warning. Moving the step alone would leave it unprotected.
    if (step.guards.some((guard) => !earlier.guards.includes(guard))) return [];
    const message = `${step.node.tag} is never reached: the ${placeOf(earlier.node)} answers every request first`;
    return [{ message, position: step.node.position, hint: `Move it before that ${earlier.node.tag}.` }];
  });
}

/** `/`, `/a/` and `/a/b/` for `/a/b/`. */
const foldersOf = (path: string): string[] => Array.from(path.matchAll(/\//g), ({ index }) => path.slice(0, index + 1));
