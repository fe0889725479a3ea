/**
 * Finds steps that their place makes useless: a filter that comes before the steps which respond, a filter or a setting
 * in a site that makes no response, a setting that no step follows, and a step that comes after one which answers
 * everything. A step that declares nothing about itself is taken to respond now and then, so it
 * never causes a warning.
 */

import type { Problem } from '../../base/diagnostics/problem.js';
import type { Site } from '../chain.js';
import type { Placed } from '../outline.js';
import { answersEverything, mayRespond, overlap, placeOf } from './responders.js';

export function stepsWithoutEffect(steps: readonly Placed[]): Problem[] {
  const confined = new Map(confinedToSite(steps));
  const misplaced = [...earlyFilters(steps), ...lateSettings(steps), ...lateHooks(steps)];
  const others = misplaced.filter(({ position }) => !confined.has(position));
  return [
    ...confined.values(),
    ...others,
    ...unreachable(steps),
    ...discarded(steps),
    ...presetHeaders(steps),
    ...shadowedSlashes(steps),
  ];
}

const sitesOf = ({ parents }: Placed): Site[] => parents.filter((parent) => 'path' in parent);

/** A site's settings end with it, and its filters see only the responses that are made in it. */
function confinedToSite(steps: readonly Placed[]): [Problem['position'], Problem][] {
  // A step that has a filter, as <cors> has, answers only a few special requests.
  const responders = steps.filter((step) => (mayRespond(step) && !isFilter(step)) || step.traits.fallback);
  const responding = new Set(responders.flatMap(sitesOf));
  return steps.flatMap((step) => {
    const site = sitesOf(step).at(-1);
    const { configures } = step.traits;
    if (!site || responding.has(site) || !(configures || isFilter(step) || onlyHooks(step))) return [];
    // A change to the request itself may be meant for the site's own rules.
    if (step.traits.steers && steps.some((one) => isAffected(one, step) && one.parents.includes(site))) return [];
    const outside = responders.filter((other) => isSource(other) && overlap(other, step));
    const [before, after] = [
      outside.find(({ index }) => index < step.index),
      outside.findLast(({ index }) => index > step.index),
    ];
    // Hooks outlast their site, so they only need the request to enter it.
    const source = configures || isFilter(step) ? (after ?? before) : !after && before;
    if (!source) return [];
    const { tag, position } = step.node;
    const why = configures ? "a site's settings end with it" : 'a site changes only the responses that are made in it';
    const path = step.sitePath.slice(source.sitePath.length).replace(/[.*+?^$()[\]{}|\\]/g, '\\$&');
    const side = isFilter(step) ? 'after' : 'before';
    const hint = `In place of the <site>, write <if><path regexp="${path}.*"/><then>...</then></if> ${side} the ${placeOf(source.node)}.`;
    return [[position, { message: `${tag} has no effect here: ${why}`, position, hint }]];
  });
}

/** Whether a step comes after a setting, and may depend on it. */
function isAffected(step: Placed, setting: Placed): boolean {
  const { fallback, protects, rewrites, limits } = step.traits;
  const acts = mayRespond(step) || Boolean(fallback || protects || rewrites || limits);
  return acts && step.index > setting.index && overlap(step, setting);
}

function lateSettings(steps: readonly Placed[]): Problem[] {
  return steps.flatMap((setting) => {
    const { tag, position, step } = setting.node;
    if (!setting.traits.configures || step.filter || steps.some((one) => isAffected(one, setting))) return [];
    const earlier = steps.findLast((one) => one.index < setting.index && overlap(one, setting) && isSource(one));
    if (!earlier) return [];
    const message = `${tag} has no effect here: it applies to the steps after it`;
    return [{ message, position, hint: `Move it before the ${placeOf(earlier.node)}.` }];
  });
}

const onlyHooks = (step: Placed): boolean =>
  step.node.hooks?.onPreResponse !== undefined && !step.traits.protects && !mayRespond(step);

/** The first site that a request meets decides whether its bare path is redirected. */
function shadowedSlashes(steps: readonly Placed[]): Problem[] {
  const redirecting = new Map<string, Site>();
  const problems = new Map<Site, Problem>();
  for (const step of steps) {
    let path = '';
    for (const site of sitesOf(step).filter((one) => one.path)) {
      path += site.path;
      const earlier = redirecting.get(path);
      if (!site.slashIsOptional && !earlier) redirecting.set(path, site);
      if (!site.slashIsOptional || !earlier) continue;
      const message = `the ${placeOf(earlier)} redirects this site's path to its final slash first`;
      problems.set(site, { message, position: site.position, hint: 'Give that site slash="optional" too.' });
    }
  }
  return [...problems.values()];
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

/** A step that covers errors with a hook, as those with `always` do, must be reached before they end the request. */
function lateHooks(steps: readonly Placed[]): Problem[] {
  return steps.flatMap((late) => {
    const { tag, position, step, hooks } = late.node;
    if (!hooks?.onPreResponse || late.traits.protects || late.traits.serves) return [];
    const isAlsoFilter = step.filter !== undefined && late.traits.responds === 'without-body';
    const site = sitesOf(late).at(-1);
    const mayEndIt = (one: Placed): boolean =>
      (isAlsoFilter && late.sitePath.startsWith(one.sitePath) && isSource(one)) ||
      (answersEverything(one) && (!site || one.parents.includes(site)));
    const earlier = steps.find((one) => one.index < late.index && mayEndIt(one));
    if (!earlier) return [];
    const message = `${tag} misses the errors of the ${placeOf(earlier.node)}, which end a request before it gets here`;
    return [{ message, position, hint: `Move it before that ${earlier.node.tag}.` }];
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

/** A refusal that is written like nginx's last `location`, and so replaces all that an earlier step answers. */
function discarded(steps: readonly Placed[]): Problem[] {
  return steps.flatMap((rule) => {
    if (!rule.traits.discards) return [];
    const { pattern } = rule.traits.discards;
    // A step such as <stop> sends the response before it gets to the rule.
    const sender = steps.findLast((one) => one.index < rule.index && sendsAtOnce(one))?.index ?? -1;
    const covers = ({ sitePath }: Placed): boolean => {
      const below = sitePath.slice(rule.sitePath.length);
      // A user's patterns may refuse to run, and must not hold up the server.
      return (
        !pattern || (below !== '' && !rule.node.owner && pattern.test(`${below}a`) && pattern.test(`${below}b/c.d`))
      );
    };
    const lost = steps
      .slice(sender + 1, rule.index)
      .find(
        (one) =>
          (one.traits.serves || one.traits.responds === 'without-body') &&
          !isFilter(one) &&
          isWithin(one, rule) &&
          covers(one),
      );
    if (!lost) return [];
    const { tag, position } = rule.node;
    const message = `${tag} also refuses all that the ${placeOf(lost.node)} answers`;
    return [{ message, position, hint: 'To refuse only the other requests, put it inside <ifnotfound>.' }];
  });
}

const sendsAtOnce = ({ node, traits }: Placed): boolean =>
  traits.steers !== undefined && node.step.filter !== undefined && node.branches.length === 0;

/** Whether a step is inside every site and every branch that `other` is in. */
function isWithin(step: Placed, other: Placed): boolean {
  const parent = other.parents.at(-1);
  if (!parent || 'path' in parent) return !parent || step.parents.includes(parent);
  const own = step.parents[other.parents.length] ?? step.node;
  const branch = parent.branches.find((nodes) => nodes.includes(other.node)) ?? [];
  return branch.some((node) => node === own || (node.kind === 'sites' && node.all.includes(own as Site)));
}

/** A default for a header that the response always has, as after nginx's `expires` and `add_header Cache-Control`. */
function presetHeaders(steps: readonly Placed[]): Problem[] {
  return steps.flatMap((filter) => {
    const name = filter.traits.defaultsHeader;
    if (name === undefined) return [];
    const sources = steps.slice(0, filter.index).filter((one) => isSource(one) && isWithin(one, filter));
    const last = sources.at(-1);
    if (!last || !sources.every(({ traits }) => traits.setsHeaders?.includes(name))) return [];
    const { tag, position } = filter.node;
    const message = `${tag} has no effect here: the ${placeOf(last.node)} has already set ${name}`;
    return [{ message, position, hint: 'Add replace="false" to append this value, or replace="true".' }];
  });
}
