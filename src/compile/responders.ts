import type { Placed } from '../chain/outline.js';

/** Whether a step may make the first response to a request. Error pages, and the steps inside it, are left aside. */
export function mayRespond({ node, traits }: Placed): boolean {
  if (traits.serves) return true;
  const other = traits.protects || traits.fallback || traits.rewrites || node.branches.length > 0;
  return node.step.handle !== undefined && !other && traits.responds !== 'never';
}

/** Whether a step answers every request that reaches it. */
export function answersEverything({ traits: { serves } }: Placed): boolean {
  return serves !== undefined && (serves.pattern ?? serves.folder ?? serves.file) === undefined;
}
