import type { Request } from '../api/request.js';
import type { Settings } from '../api/settings.js';
import type { Awaitable } from '../timing/awaitable.js';

/** Rules that keep files from being served. */
export interface Exclusions extends Pick<Settings, 'hidden' | 'forbidden'> {
  /** The cause to give for a forbidden file, if it is not a `<forbidfile>`. */
  readonly why?: string;
}

/** Applies to every file served for a request, even after the request has moved on to another site or host. */
export interface FileGuard {
  /** Extra rules for an existing file, or a folder with its final slash. For an index file, `asked` is its folder. */
  rulesFor(path: string, asked: string): Awaitable<Exclusions | undefined>;
}

/** The request's guards, by the name of the user's file that each stands for. They are no part of the public API. */
export interface Guarded {
  fileGuards: Map<string, FileGuard> | undefined;
}

export const guardsOf = (request: Request): Guarded['fileGuards'] => (request as Request & Guarded).fileGuards;

export function setGuard(request: Request, name: string, guard: FileGuard): void {
  (request as Request & Guarded).fileGuards = (guardsOf(request) ?? new Map()).set(name, guard);
}

/** The rules that `after` has and `before` had not. Steps only ever append to these lists. */
export function addedRules(before: Exclusions, after: Exclusions): Exclusions {
  return {
    hidden: after.hidden.slice(before.hidden.length),
    forbidden: after.forbidden.slice(before.forbidden.length),
  };
}

export function joinRules(all: readonly Exclusions[]): Exclusions {
  return { hidden: all.flatMap(({ hidden }) => hidden), forbidden: all.flatMap(({ forbidden }) => forbidden) };
}
