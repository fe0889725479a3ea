import { changeSettings } from '../api/settings.js';
import { abridge, ConfigError, type Problem, problemsOf, summarizeProblem } from '../base/diagnostics/problem.js';
import type { Element } from '../base/elements/element.js';
import type { Nodes, StepNode } from '../chain/chain.js';
import { compileChain } from '../chain/compile/compile.js';
import { lateProtection } from '../chain/compile/late-protection.js';
import { stepsWithoutEffect } from '../chain/compile/no-effect.js';
import type { Scope, UserFileSource } from '../chain/compile/scope.js';
import { refuseCycles, stepHooksOf } from '../chain/hook-table.js';
import type { Origin } from '../chain/origin.js';
import { holdsRules, outline, type Placed } from '../chain/outline.js';
import type { RequestState } from '../chain/state.js';
import { decodeSource } from '../config/decode.js';
import { parseElements } from '../config/xml.js';
import { addRealPaths } from '../files/secrets.js';
import { LinkedNames } from './linked-names.js';
import { userPatterns } from './patterns/user-patterns.js';
import { ProcessorShare } from './processor-share.js';
import { Routes } from './routes.js';
import { runUserFile } from './run-user-file.js';
import type { UserFile } from './user-file.js';

const LIMITS = { depth: 32, elements: 2000 };
/** One element can have a hundred invalid attributes. */
const MAX_PROBLEMS = 3;
/** Looking for steps without effect takes quadratic time, and the server is serving meanwhile. */
const MAX_ADVISED_STEPS = 200;

export const parseUserFile = (file: string, bytes: Uint8Array): readonly Element[] =>
  parseElements(decodeSource(file, bytes), LIMITS);

/** Compiles a user's file with the main compiler, in a stricter scope. Its errors are short enough to log. */
export const compileUserFile: typeof compileWhole = (...args) =>
  compileWhole(...args).catch((error: unknown) => {
    throw new ConfigError(problemsOf(error).slice(0, MAX_PROBLEMS).map(abridge));
  });

async function compileWhole(
  { bytes, user, options }: UserFileSource,
  { environment, host }: Scope,
  origin: Origin,
): Promise<Nodes> {
  const secrets = new Set([user.file]);
  const share = new ProcessorShare();
  const patterns = userPatterns();
  let warned = false;
  const logFirst = (problem: Problem): void => {
    if (!warned) environment.context.logger.warn(summarizeProblem(problem));
    warned = true;
  };
  const scope: Scope = {
    environment,
    user,
    host,
    secrets,
    sitePath: user.prefix,
    ancestors: [],
    problems: [],
    owner: share,
    hasLastSteps: options.last !== undefined,
    compilePattern: patterns,
    warn: (problem) => (options.onWarning ?? logFirst)(abridge(problem)),
  };
  const chain = await compileChain(parseUserFile(user.file, bytes), scope, origin);
  const last = options.last && (await compileChain(options.last, scope, origin));
  await patterns.verify();
  const extensionHooks = Object.values(environment.hooks).flatMap((hooks) => hooks ?? []);
  refuseCycles([...extensionHooks, ...stepHooksOf(environment), ...stepHooksOf(user)]);
  await addRealPaths(secrets);

  const steps = outline(chain, user.prefix);
  for (const problem of await lateProtection(steps, user, environment.exists)) scope.warn(problem);
  // Where last steps follow, the file's filters are put off until after them.
  if (!last && steps.length <= MAX_ADVISED_STEPS) for (const problem of stepsWithoutEffect(steps)) scope.warn(problem);
  const file: UserFile = {
    user,
    share,
    chain,
    last,
    vet: options.vet,
    ownSettings: options.settings,
    settings: changeSettings((old) => ({ secrets: [...old.secrets, secrets] })),
    protects: holdsRules(steps) || steps.some(({ traits }) => traits.protects),
    hidesInPassing: steps.some(
      ({ traits, parents }) => traits.protects === 'files' && parents.some((one) => 'path' in one && !one.keepsChanges),
    ),
    routes: new Routes(steps, user, last !== undefined),
    names: new LinkedNames(user, steps),
    fallbacks: fallbacksOf(steps),
    errorPages: steps
      .filter(
        ({ traits, node, parents }) =>
          traits.fallback && node.branches.length === 0 && parents.every((one) => 'path' in one),
      )
      .sort((a, b) => b.sitePath.length - a.sitePath.length),
  };
  return [{ kind: 'custom', run: (state: RequestState) => runUserFile(file, state) }];
}

/** The steps that can wait until the folder has been tried. One that holds a protection cannot. */
function fallbacksOf(steps: readonly Placed[]): Set<StepNode> {
  const protective = new Set(steps.flatMap(({ traits, parents }) => (traits.protects ? parents : [])));
  return new Set(steps.filter(({ traits, node }) => traits.fallback && !protective.has(node)).map(({ node }) => node));
}
