import type { HookOptions, Point } from '../api/hooks.js';
import { ConfigError } from '../base/diagnostics/problem.js';
import { checkFunction, checkObject } from '../base/diagnostics/shape.js';
import { requirePackage } from '../base/require.js';
import type { Origin } from './origin.js';

const { Sorter } = requirePackage<typeof import('@hapi/topo')>('@hapi/topo');

export const STEP_POINTS: readonly Point[] = [
  'onPreAuth',
  'onCredentials',
  'onPostAuth',
  'onPreHandler',
  'onPostHandler',
  'onPreResponse',
  'onPostResponse',
];

export const POINTS: readonly Point[] = [
  'onPreStart',
  'onPostStart',
  'onPreStop',
  'onPostStop',
  'onRequest',
  ...STEP_POINTS,
];

export interface CompiledHook extends Origin {
  readonly point: Point;
  readonly method: (...args: unknown[]) => unknown;
  readonly before: string[];
  readonly after: string[];
  readonly timeout: number | undefined;
}

/** The hooks of each point in the order in which they run. An unused point has no list. */
export type HookTable = Readonly<Partial<Record<Point, readonly CompiledHook[]>>>;

/** Checks what an extension or a step gives as its `hooks`, and lists them. */
export function listHooks(hooks: unknown, points: readonly Point[], origin: Omit<Origin, 'tag'>): CompiledHook[] {
  return Object.entries(checkObject(hooks ?? {}, 'hooks', points)).flatMap(([point, given = []]) =>
    [given].flat().map((one: unknown) => {
      const where = `hooks.${point}`;
      const written =
        typeof one === 'function' ? { method: one } : checkObject(one, where, ['method', 'before', 'after', 'timeout']);
      const { method, timeout, before = [], after = [] } = written as HookOptions & { method?: unknown };
      checkFunction(method, `${where}.method`);
      if (timeout !== undefined && !(typeof timeout === 'number' && timeout > 0 && timeout < 2 ** 31)) {
        throw new Error(`${where}.timeout must be a positive number of milliseconds`);
      }
      const names = { before: [before].flat(), after: [after].flat() };
      if ([...names.before, ...names.after].some((name) => typeof name !== 'string' || name === origin.extension)) {
        throw new Error(`"before" and "after" of ${where} must name other extensions`);
      }
      return {
        ...origin,
        tag: point,
        point: point as Point,
        method: method as CompiledHook['method'],
        timeout,
        ...names,
      };
    }),
  );
}

const stepHooks = new WeakMap<object, CompiledHook[]>();

/** The distinct hooks that steps have, in the main configuration or in one untrusted file. */
export const stepHooksOf = (file: object): readonly CompiledHook[] => stepHooks.get(file) ?? [];

export function noteStepHooks(file: object, hooks: readonly CompiledHook[]): void {
  stepHooks.set(file, distinct([...stepHooksOf(file), ...hooks]));
}

/** Throws if `before` and `after` form a cycle. */
export function hookTable(hooks: readonly CompiledHook[]): HookTable {
  const lists = POINTS.map((point) => [point, orderHooks(hooks.filter((hook) => hook.point === point))] as const);
  return Object.fromEntries(lists.map(([point, list]) => [point, list.length > 0 ? list : undefined]));
}

/** Throws if these hooks, should they all meet in one request, would form a cycle. */
export function refuseCycles(hooks: readonly CompiledHook[]): void {
  hookTable(distinct(hooks));
}

/** Drops hooks that have the same point, extension and constraints as an earlier one. */
export function distinct(hooks: readonly CompiledHook[]): CompiledHook[] {
  const firsts = new Map<string, CompiledHook>();
  for (const hook of hooks) {
    const key = `${hook.point} ${hook.extension} ${constraints(hook)}`;
    if (!firsts.has(key)) firsts.set(key, hook);
  }
  return [...firsts.values()];
}

/**
 * The hooks of a request that has reached steps with hooks. An untrusted file can hold thousands of those, so adding one
 * copies nothing, and a point is put in order only when it is asked for.
 */
export class GrowingTable {
  readonly #base: HookTable;
  readonly #steps = new Set<readonly CompiledHook[]>();
  readonly #points = new Map<Point, { all: CompiledHook[]; ordered?: readonly CompiledHook[] | undefined }>();

  constructor(base: HookTable) {
    this.#base = base;
  }

  /** Adds a step's hooks, once however often a retry comes past it. */
  add(step: HookTable): void {
    for (const point of STEP_POINTS) {
      const hooks = step[point];
      if (!hooks || this.#steps.has(hooks)) continue;
      this.#steps.add(hooks);
      const all = this.#points.get(point)?.all ?? [...(this.#base[point] ?? [])];
      all.push(...hooks);
      this.#points.set(point, { all });
    }
  }

  at(point: Point): readonly CompiledHook[] | undefined {
    const grown = this.#points.get(point);
    if (!grown) return this.#base[point];
    // Compiling refuses every cycle but one between two untrusted files, which keep the order of arrival.
    grown.ordered ??= trySort(grown.all) ?? grown.all;
    return grown.ordered;
  }
}

function orderHooks(hooks: readonly CompiledHook[]): readonly CompiledHook[] {
  const ordered = trySort(hooks);
  if (ordered) return ordered;
  // A hook is part of the cycle if the others can be sorted without it.
  let cycle = hooks;
  for (const hook of hooks) {
    const rest = cycle.filter((other) => other !== hook);
    if (!trySort(rest)) cycle = rest;
  }
  const members = [...new Set(cycle.map(({ extension }) => extension))].join(', ');
  const message = `"before" and "after" of the ${hooks[0]?.point} hooks form a cycle: ${members}`;
  throw new ConfigError({ message, position: cycle.findLast(({ position }) => position)?.position });
}

/** A key for a hook's constraints. It is unambiguous because an extension's name holds no colon and no space. */
const constraints = ({ before, after }: CompiledHook): string => `${before.join(' ')}:${after.join(' ')}`;

function trySort(hooks: readonly CompiledHook[]): readonly CompiledHook[] | undefined {
  if (hooks.every(({ before, after }) => before.length + after.length === 0)) return hooks;
  const named = new Set(hooks.flatMap(({ before, after }) => [...before, ...after]));
  // Neighbours that no constraint tells apart move as one, because the sorter takes quadratic time.
  const runs: { key: string; members: CompiledHook[] }[] = [];
  for (const hook of hooks) {
    const key = `${named.has(hook.extension) ? hook.extension : ''}:${constraints(hook)}`;
    const last = runs.at(-1);
    if (last?.key === key) last.members.push(hook);
    else runs.push({ key, members: [hook] });
  }
  const sorter = new Sorter<(typeof runs)[number]>();
  for (const run of runs) {
    const { extension: group, before, after } = run.members[0] as CompiledHook;
    sorter.add(run, { group, before, after, manual: true });
  }
  try {
    return sorter.sort().flatMap(({ members }) => members);
  } catch {
    return undefined;
  }
}

/** Calls a hook's function under its timeout. `onLate` gets a result that comes after that. */
export function callHook(
  { method, timeout }: CompiledHook,
  args: readonly unknown[],
  onLate?: (result: unknown) => void,
): unknown {
  const result = method(...args);
  if (timeout === undefined || !isThenable(result)) return result;
  return new Promise((resolve, reject) => {
    let settle: (value: unknown) => void = resolve;
    const timer = setTimeout(() => {
      settle = onLate ?? settle;
      reject(new Error(`it took longer than its timeout of ${timeout} ms`));
    }, timeout);
    Promise.resolve(result)
      .then((value) => settle(value))
      .catch(reject)
      .finally(() => clearTimeout(timer));
  });
}

const isThenable = (value: unknown): boolean => typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
