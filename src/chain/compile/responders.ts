/** What the checks on a chain's order share. */

import { locate } from '../../base/diagnostics/position.js';
import type { Origin } from '../origin.js';
import type { Placed } from '../outline.js';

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

/** Whether some request can meet both steps, as the site of one lies within that of the other. */
export function overlap(a: Placed, b: Placed): boolean {
  return a.sitePath.startsWith(b.sitePath) || b.sitePath.startsWith(a.sitePath);
}

/** Names a step or a site in a message, as in `<static> on line 7`. */
export function placeOf({ tag, position }: Origin): string {
  return position ? `${tag} on line ${locate(position).line}` : tag;
}
