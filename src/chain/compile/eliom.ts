/**
 * Advice for Eliom applications, which only Ocsigen can run.
 *
 * Their tags are compiled to a placeholder, so that each site's error can be made once the whole host is known. Eliom passes
 * on the requests that it has no service for, but a proxy answers them all. So the proxy must go after the steps that those
 * requests used to reach. It is the proxy that moves, because moving a step forward could take it past a password.
 */
import type { Step } from '../../api/step.js';
import { locate } from '../../base/diagnostics/position.js';
import type { Problem } from '../../base/diagnostics/problem.js';
import type { Origin } from '../origin.js';
import type { Placed } from '../outline.js';
import { answersEverything, mayRespond, placeOf } from './responders.js';
import type { Environment } from './scope.js';

export const ELIOM_TAGS: readonly string[] = ['eliom', 'eliommodule'];
export const ELIOM_PLACEHOLDER: Step = {};

/** Ocsigen names its own port in redirects, whatever `Host` says. */
const REPLACEMENT = `<revproxy to="http://127.0.0.1:8081"/>
<outputfilter header="Location" regexp="^https?://[^/]*:8081/" dest="/"/>`;

export const needsOcaml = (tag: string): string => `${tag} needs OCaml code, which ozoned cannot run`;

/** One error for each site that has Eliom's tags. */
export function eliomProblems(steps: readonly Placed[], environment: Environment): Problem[] {
  const bySite = new Map<unknown, Placed[]>();
  for (const step of steps.filter(({ node }) => node.step === ELIOM_PLACEHOLDER)) {
    bySite.set(step.parents.at(-1), [...(bySite.get(step.parents.at(-1)) ?? []), step]);
  }
  const unloaded = ['revproxy', 'outputfilter'].filter(
    (tag) => !environment.loadsAnyBuiltIn && !environment.tags.has(tag),
  );
  return [...bySite.values()].map((tags) => {
    const main = tags.findLast(({ node }) => node.tag === '<eliom>') ?? (tags.at(-1) as Placed);
    const others = [...new Set(tags.filter((one) => one !== main).map(({ node }) => lineOf(node)))];
    const hint = [
      'Keep the Eliom application on Ocsigen, in the same site, on <port>127.0.0.1:8081</port>. Replace this tag with:',
      REPLACEMENT,
      others.length > 0 &&
        `Remove Eliom's other tags in this site, on line${others[1] ? 's' : ''} ${others.join(', ')}.`,
      moveAdvice(main, steps),
      ...unloaded.map((name) => `Add <extension name="${name}"/> inside <server>.`),
    ];
    return { message: needsOcaml(main.node.tag), position: main.node.position, hint: hint.filter(Boolean).join('\n') };
  });
}

function moveAdvice(eliom: Placed, steps: readonly Placed[]): string | undefined {
  const last = steps.findLast((step) => step.index > eliom.index && isCutOff(step, eliom));
  if (!last) return undefined;
  // The two places part at this depth.
  const own = [...eliom.parents, eliom.node];
  const theirs = [...last.parents, last.node];
  const depth = own.findIndex((part, index) => part !== theirs[index]);
  const [mover, anchor] = [own[depth], theirs[depth]] as [Origin, Origin];
  const what = mover === eliom.node ? 'these lines' : `the ${placeOf(mover)}`;
  return `A proxy answers every request, so move ${what} after the ${placeOf(anchor)}.`;
}

/** Whether a proxy in the place of `eliom` would take requests that `step` used to answer. */
function isCutOff(step: Placed, eliom: Placed): boolean {
  const isInside = step.sitePath.startsWith(eliom.sitePath);
  if (step.node.step === ELIOM_PLACEHOLDER) return false;
  if (answersEverything(step)) return isInside && step.sitePath !== eliom.sitePath;
  if (isInside) return mayRespond(step);
  return step.traits.serves !== undefined && eliom.sitePath.startsWith(step.sitePath);
}

const lineOf = ({ position }: Origin): number => (position ? locate(position).line : 0);
