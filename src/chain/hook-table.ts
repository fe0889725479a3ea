import { Sorter } from '@hapi/topo';
import { ConfigError } from '../diagnostics/problem.js';
import { checkFunction, checkObject } from '../diagnostics/shape.js';
import type { Origin } from './chain.js';
import type { HookOptions, Point } from './hooks.js';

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

/** Throws if `before` and `after` form a cycle. */
export function hookTable(hooks: readonly CompiledHook[]): HookTable {
  const lists = POINTS.map((point) => [point, orderHooks(hooks.filter((hook) => hook.point === point))] as const);
  return Object.fromEntries(lists.map(([point, list]) => [point, list.length > 0 ? list : undefined]));
}

/** The table for a request that has reached a step with hooks. */
export function mergeHooks(table: HookTable, more: HookTable): HookTable {
  const merged = { ...table };
  for (const point of STEP_POINTS) {
    const added = more[point];
    if (added) merged[point] = orderHooks([...(table[point] ?? []), ...added]);
  }
  return merged;
}

function orderHooks(hooks: readonly CompiledHook[]): readonly CompiledHook[] {
  const ordered = hooks.some(isConstrained) ? trySort(hooks) : hooks;
  if (ordered) return ordered;
  // What cannot be left out without mending the order is the cycle.
  let cycle = hooks;
  for (const hook of hooks) {
    const rest = cycle.filter((other) => other !== hook);
    if (!trySort(rest)) cycle = rest;
  }
  const members = [...new Set(cycle.map(({ extension }) => extension))].join(', ');
  const message = `"before" and "after" of the ${hooks[0]?.point} hooks form a cycle: ${members}`;
  throw new ConfigError({ message, position: cycle[0]?.position });
}

const isConstrained = ({ before, after }: CompiledHook): boolean => before.length + after.length > 0;

function trySort(hooks: readonly CompiledHook[]): CompiledHook[] | undefined {
  // Neighbours that nothing tells apart move as one: a user's file can bring thousands, and sorting is slow.
  const runs: CompiledHook[][] = [];
  for (const hook of hooks) {
    const last = runs.at(-1);
    if (last?.[0]?.extension === hook.extension && !isConstrained(hook) && !isConstrained(last[0])) last.push(hook);
    else runs.push([hook]);
  }
  const sorter = new Sorter<{ run: CompiledHook[] }>();
  for (const run of runs) {
    const { extension: group, before, after } = run[0] as CompiledHook;
    sorter.add({ run }, { group, before, after, manual: true });
  }
  try {
    return sorter.sort().flatMap(({ run }) => run);
  } catch {
    return undefined;
  }
}

/** Calls a hook's function under its timeout. */
export function callHook({ method, timeout }: CompiledHook, ...args: unknown[]): unknown {
  const result = method(...args);
  if (timeout === undefined || !(result instanceof Promise)) return result;
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`it took longer than its timeout of ${timeout} ms`)), timeout);
    result.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
