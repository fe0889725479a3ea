/**
 * Finds protection that cannot take effect. Once a step has made a response, sites, passwords and hiding rules are
 * skipped, so each of them must come before the step that serves its files.
 *
 * Serving public files first and asking for a password afterwards is a correct layout too. A rule is therefore reported
 * only if it has nothing else to protect, or if an earlier step demonstrably serves what it is meant for.
 */
import { setTimeout as sleep, setImmediate as yieldTurn } from 'node:timers/promises';
import type { UserScope } from '../../api/context.js';
import { isHttpError } from '../../api/http-error.js';
import type { Problem } from '../../base/diagnostics/problem.js';
import { Substitution, sampleOf } from '../../base/patterns/inverse.js';
import type { Placed } from '../outline.js';
import { mayRespond, overlap, placeOf } from './responders.js';

/** Users' files are examined while the server is serving, so the work on one is bounded. */
const MAX_USER_WARNINGS = 20;
const MAX_EARLIER_STEPS = 8;
const SLICE_MS = 2;
const RETRY_MS = 200;

type Exists = (path: string) => Promise<boolean>;

/** What a step serves of a site's URLs: from which folder, if any, and whether it covers every name there. */
interface Coverage {
  readonly folder: string | undefined;
  readonly whole: boolean;
}

export async function lateProtection(
  steps: readonly Placed[],
  user: UserScope | undefined,
  exists: Exists,
): Promise<Problem[]> {
  const servers = steps.filter(({ traits }) => traits.serves);
  const responders = steps.filter(mayRespond);
  const reported = new Set<unknown>();
  const problems: Problem[] = [];
  let sliceEnd = performance.now() + SLICE_MS;

  for (const rule of steps.filter(({ traits }) => traits.protects)) {
    if (user && problems.length >= MAX_USER_WARNINGS) break;
    if (rule.parents.some((parent) => reported.has(parent))) continue;
    if (performance.now() > sliceEnd) sliceEnd = await yieldTurn().then(() => performance.now() + SLICE_MS);
    const later = responders.filter((step) => isBehind(step, rule, user !== undefined));
    let problem: Problem | undefined;
    for (const server of servers.filter((step) => preempts(step, rule)).slice(-MAX_EARLIER_STEPS)) {
      if (await withinLimits(() => servesTheSame(server, rule, later, user, exists))) problem ??= tooLate(rule, server);
    }
    if (!user && later.length === 0 && rule.traits.protects === 'files') problem ??= hidesNothing(rule);
    if (!problem) continue;
    problems.push(problem);
    reported.add(rule.node);
  }
  return problems;
}

/** A user's patterns refuse a text that is too long, and any text while their share of the processor is spent. */
async function withinLimits(test: () => Promise<boolean>): Promise<boolean> {
  try {
    return await test();
  } catch (error) {
    if (!isHttpError(error)) throw error;
    return error.status === 503 && sleep(RETRY_MS).then(() => withinLimits(test));
  }
}

const siteOf = ({ parents }: Placed): unknown => parents.findLast((parent) => 'path' in parent);

/** Whether `rule` applies to requests that go on to `step`. Hiding rules end with their site, but for a user's. */
function isBehind(step: Placed, rule: Placed, inUserFile: boolean): boolean {
  if (step.index <= rule.index) return false;
  if (rule.traits.protects === 'requests' || inUserFile) return overlap(step, rule);
  const site = siteOf(rule);
  return !site || step.parents.some((parent) => parent === site);
}

/** Whether every request meets `server` before `rule`, and a response of the first would skip the second. */
function preempts(server: Placed, rule: Placed): boolean {
  if (server.index >= rule.index || !rule.sitePath.startsWith(server.sitePath)) return false;
  if (server.parents.some((parent) => 'step' in parent && !rule.parents.includes(parent))) return false;
  const entered = [...rule.parents.filter((parent) => !server.parents.includes(parent)), rule.node];
  return entered.some((part) => !('step' in part && part.step.filter));
}

/** Whether `rule` could refuse a response too, and its author has confined it to the requests that `server` leaves. */
function refusesLeftovers({ node, parents }: Placed, server: Placed): boolean {
  const around = parents.filter((parent) => !server.parents.includes(parent));
  return node.step.filter !== undefined && around.some((parent) => 'step' in parent && parent.step.traits?.fallback);
}

function coverage({ traits: { serves = {} }, sitePath }: Placed, path: string): Coverage | undefined {
  const { pattern, folder, file } = serves;
  const rest = path.slice(sitePath.length);
  if (!pattern) return { folder: folder && `${folder.replace(/\/$/, '')}/${rest}`, whole: true };
  const sample = [`${rest}a`, rest + sampleOf(pattern), sampleOf(pattern)].find(
    (one) => one.startsWith(rest) && pattern.test(one),
  );
  if (sample === undefined) return undefined;
  const name = file && new Substitution(pattern, file).apply(sample);
  return { folder: name?.slice(0, name.lastIndexOf('/') + 1), whole: sample === `${rest}a` };
}

async function servesTheSame(
  server: Placed,
  rule: Placed,
  later: readonly Placed[],
  user: UserScope | undefined,
  exists: Exists,
): Promise<boolean> {
  const covered = coverage(server, rule.sitePath);
  if (!covered) return false;
  const { folder, whole } = covered;
  const hides = rule.traits.protects === 'files';
  const deeper = rule.sitePath !== server.sitePath;
  if (refusesLeftovers(rule, server)) return deeper && folder !== undefined && exists(folder);
  if (folder === undefined) return !hides && (whole || deeper || (later.length === 0 && !user));
  if (later.length === 0 && !user) return true;

  // The folders that the rule is there for. After a user's rules, the user's own folder is served.
  const meant = later.slice(0, MAX_EARLIER_STEPS).map((step) => {
    const path = step.sitePath.startsWith(rule.sitePath) ? step.sitePath : rule.sitePath;
    return coverage(step, path)?.folder;
  });
  const hasOwnSteps = deeper && later.some(({ sitePath }) => sitePath.startsWith(rule.sitePath));
  if (user && !hasOwnSteps) meant.push(`${user.localPath}/${rule.sitePath.slice(user.prefix.length)}`);
  if (whole && meant.some((one) => one && (one.startsWith(folder) || (hides && folder.startsWith(one))))) return true;
  // A user's folder stays protected under any other URL; the administrator's does not.
  const root = server.traits.serves?.folder;
  if (!user && !hides && root && meant.some((one) => one?.startsWith(`${root}/`)) && hasOwnSteps) return true;
  return deeper && (whole || !hides) && exists(folder);
}

function tooLate({ node }: Placed, server: Placed): Problem {
  return {
    message: `${node.tag} comes too late: the ${placeOf(server.node)} already serves what it would protect`,
    position: node.position,
    hint: `Move it before that ${server.node.tag}, along with any <site> around it.`,
    protection: true,
  };
}

function hidesNothing({ node: { tag, position } }: Placed): Problem {
  const hint = 'It applies to the steps after it, up to the end of its site.';
  return { message: `${tag} hides nothing: no step that serves files follows it`, position, hint, protection: true };
}
