import { setImmediate as yieldTurn } from 'node:timers/promises';
import type { Context } from '../../api/context.js';
import type { Settings } from '../../api/settings.js';
import { changeSettings } from '../../api/settings.js';
import type { Step } from '../../api/step.js';
import { ConfigError, problemsOf } from '../../base/diagnostics/problem.js';
import { readAttributes } from '../../base/elements/attributes.js';
import { attributePosition, type Element } from '../../base/elements/element.js';
import { refuseText, watchReading } from '../../base/elements/unread.js';
import { parseSize } from '../../base/elements/values.js';
import { normalizePath } from '../../base/paths/path.js';
import { SITE } from '../../config/site.js';
import { type ChainNode, indexSites, type Nodes, type Site, type StepNode } from '../chain.js';
import { hookTable, listHooks, noteStepHooks, STEP_POINTS } from '../hook-table.js';
import type { Origin } from '../origin.js';
import { etagSuffixesOf, holdsRules, outline } from '../outline.js';
import { ELIOM_PLACEHOLDER, ELIOM_TAGS, needsOcaml } from './eliom.js';
import { mistakenSite } from './mistaken-names.js';
import { mayRespond } from './responders.js';
import { attributeScope, type FileScope, type Scope, setupContext } from './scope.js';
import { BODY_LIMIT, unknownTag } from './unknown-tag.js';

const USER_SLICE_MS = 2;
const FILE_NAME = /\.\w+\/$/;

let lastYield = 0;

/**
 * Compiles the body of a host, a site or a tag. In the main configuration an invalid element is left out and added to
 * `scope.problems`, so that one run reports them all; a user's file is given up at its first error.
 */
export async function compileChain(items: readonly (Element | Step)[], scope: Scope, parent: Origin): Promise<Nodes> {
  const nodes: (ChainNode | Site[])[] = [];
  for (const item of items) {
    if (!('position' in item)) {
      nodes.push(stepNode(item, parent, scope));
      continue;
    }
    // Users' files are compiled while the server is serving.
    if (scope.user && performance.now() - lastYield > USER_SLICE_MS) lastYield = await yieldTurn().then(now);
    try {
      const last = nodes.at(-1);
      if (item.name !== 'site') nodes.push(await compileStep(item, scope));
      else if (Array.isArray(last)) last.push(await compileSite(item, scope));
      else nodes.push([await compileSite(item, scope)]);
    } catch (error) {
      const problems = problemsOf(error, item.position);
      if (scope.user) throw new ConfigError(problems);
      scope.problems.push(...problems);
    }
  }
  return nodes.map((node) => (Array.isArray(node) ? indexSites(node) : node));
}

const now = (): number => performance.now();

async function compileSite(element: Element, scope: Scope): Promise<Site> {
  const origin = { tag: '<site>', extension: 'ozoned', position: element.position };
  const written = element.attributes.path ?? element.attributes.dir;
  const normal = normalizePath(`/${written}/`.replace(/%(?![0-9a-f]{2})/gi, '%25'));
  const path = normal?.slice(1) ?? '';
  const inner = { ...scope, sitePath: scope.sitePath + path, ancestors: [...scope.ancestors, 'site'] };
  const { steps, maxRequestBodySize } = takeBodyLimit(element.children, scope);
  const chain = await compileChain(steps, inner, origin);

  const { charset, slash, ...names } = readAttributes(element, SITE.attributes);
  if ((names.path === undefined) === (names.dir === undefined)) {
    const hint = 'Write <site path="name">, or <site path=""> for every path.';
    throw new ConfigError({ message: '<site> needs one "path" attribute', position: element.position, hint });
  }
  if (normal === undefined || /(^|\/)\.\.(\/|$)/.test(written ?? '')) {
    const position = attributePosition(element, names.path === undefined ? 'dir' : 'path');
    throw new ConfigError({ message: `"${written}" is not a path below the enclosing site`, position });
  }
  refuseText(element);
  const placed = outline(chain, '/');
  for (const problem of await mistakenSite(element, placed, scope)) scope.warn(problem);
  const etagSuffixes = etagSuffixesOf(placed);
  const change = (old: Settings): Partial<Settings> => ({
    charset: charset === undefined ? old.charset : { ...old.charset, default: charset, configured: true },
    maxRequestBodySize: maxRequestBodySize ?? old.maxRequestBodySize,
    etagSuffixes: etagSuffixes ? [...(old.etagSuffixes ?? []), ...etagSuffixes] : old.etagSuffixes,
  });
  const settings = (charset ?? maxRequestBodySize ?? etagSuffixes) === undefined ? undefined : changeSettings(change);
  const traits = placed.map((step) => step.traits);
  if (maxRequestBodySize !== undefined && !placed.some((step) => mayRespond(step) || step.traits.fallback)) {
    const message = `this site's <${BODY_LIMIT}> has no effect: it ends with the site, in which no step responds`;
    const hint = 'Repeat the step that takes the body, such as <revproxy>, inside the site.';
    scope.warn({ message, position: element.position, hint });
  }
  if (!slash && FILE_NAME.test(path) && traits.some(({ serves }) => serves?.file && !/\\\d/.test(serves.file))) {
    const message = `this site sends one file, but a request for it is redirected to ${inner.sitePath}`;
    scope.warn({ message, position: element.position, hint: 'Add slash="optional".' });
  }
  const keepsChanges = scope.hasLastSteps === true && !traits.some(({ serves }) => serves);
  // A site that only protects, such as <site path="cv.pdf">, may stand for a file. A later step redirects a folder.
  const mayBeFile = scope.hasLastSteps === true || FILE_NAME.test(path);
  const onlyProtects = !traits.some(({ serves, rewrites, fallback }) => serves || rewrites || fallback);
  const responders = placed.filter(mayRespond);
  const ignoresPath = responders.length > 0 && responders.every((step) => step.traits.ignoresPath);
  const slashIsOptional = slash
    ? slash === 'optional'
    : ignoresPath || (mayBeFile && onlyProtects && holdsRules(placed));
  return { path, slashIsOptional, settings, hasRules: holdsRules(placed), keepsChanges, chain, ...origin };
}

/** Separates a host's or site's `<maxrequestbodysize>`, which holds for all of it, from its steps. */
export function takeBodyLimit(
  children: readonly Element[],
  scope: FileScope,
): { steps: readonly Element[]; maxRequestBodySize?: number | undefined } {
  const [limit, second] = children.filter(({ name }) => name === BODY_LIMIT);
  // An extension that has a tag of this name keeps it.
  if (!limit || scope.environment.tags.has(BODY_LIMIT)) return { steps: children };
  const steps = children.filter(({ name }) => name !== BODY_LIMIT);
  const context = setupContext(limit, scope);
  try {
    if (scope.user) context.fail(`<${BODY_LIMIT}> is not allowed in a user's file`);
    if (second) context.fail(`a host or site has one <${BODY_LIMIT}> at most`, { element: second });
    const [maxRequestBodySize] = context.read([limit], { [BODY_LIMIT]: ({ text }) => parseSize(text) });
    if (limit.text === '0') {
      context.warn('a limit of 0 refuses every body', {
        hint: 'Write "infinity" for no limit, or "0B" to confirm this.',
      });
    }
    scope.environment.limitsVary = true;
    return { steps, maxRequestBodySize };
  } catch (error) {
    if (scope.user) throw error;
    scope.problems.push(...problemsOf(error));
    return { steps };
  }
}

async function compileStep(element: Element, scope: Scope): Promise<StepNode> {
  const { name, position } = element;
  const extension = scope.environment.tags.get(name);
  const tag = extension?.tags?.[name];
  if (!tag && ELIOM_TAGS.includes(name)) {
    if (scope.user) throw new ConfigError({ message: needsOcaml(`<${name}>`), position });
    return stepNode(ELIOM_PLACEHOLDER, { tag: `<${name}>`, extension: 'ozoned', position }, scope);
  }
  if (!extension || !tag) throw new ConfigError(await unknownTag(element, scope));
  if (scope.user && tag.userSafe !== true) {
    throw new ConfigError({ message: `<${name}> is not allowed in a user's file`, position });
  }
  const origin = { tag: `<${name}>`, extension: extension.name, position, owner: scope.owner };
  const attributes = readAttributes(element, tag.attributes ?? {}, attributeScope(scope));
  const { watched, refuseUnread } = watchReading(element, attributes);
  const branches: Nodes[] = [];
  const step = await tag.create(watched, tagContext(element, scope, origin, branches));
  refuseUnread();
  if (!isStep(step)) {
    const message = `the extension ${extension.name} made no step of <${name}>`;
    throw new ConfigError({ message, position, hint: 'Its create() must return an object with handle() or filter().' });
  }
  return stepNode(step, origin, scope, [...branches]);
}

function stepNode(step: Step, origin: Origin, { environment, user }: Scope, branches: Nodes[] = []): StepNode {
  const listed = listHooks(step.hooks, STEP_POINTS, origin);
  if (listed.length > 0) noteStepHooks(user ?? environment, listed);
  const hooks = listed.length > 0 ? hookTable(listed) : undefined;
  // With a spread, V8 would keep some fields in a second object, which costs each request a cache miss for each step.
  const { tag, extension, position, owner } = origin;
  return { kind: 'step', step, hooks, owner, branches, tag, extension, position };
}

function isStep(step: unknown): step is Step {
  if (typeof step !== 'object' || step === null) return false;
  const { authenticate, handle, filter } = step as Step;
  const members = [authenticate, handle, filter].filter((member) => member !== undefined);
  return (
    members.every((member) => typeof member === 'function') &&
    (members.length > 0 || Object.keys(step).every((key) => key === 'hooks' || key === 'traits'))
  );
}

function tagContext(element: Element, scope: Scope, origin: Origin, branches: Nodes[]): Context {
  const { sitePath, host, ancestors, user } = scope;
  return {
    ...setupContext(element, scope),
    sitePath,
    host,
    ancestors,
    user,
    async compile(children, options) {
      const chain = await compileChain(children, { ...scope, ancestors: [...ancestors, element.name] }, origin);
      if (!options?.detached) branches.push(chain);
      return chain;
    },
    compileUserFile: (bytes, owner, options = {}) =>
      scope.environment.compileUserFile({ bytes, user: owner, options }, scope, origin),
  };
}
