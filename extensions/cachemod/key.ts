import type { Request, Settings } from 'ozoned';

/** Where the response to a request is kept. */
export interface Key {
  /** What the client asked for, before any rewriting: scripts, listings and redirects answer by it. */
  readonly url: string;
  /** The other inputs of the steps inside, which rules before the cache may make differ between clients. */
  readonly secondaryKey: string;
}

export function urlOf({ origin, originalPath, originalQuery }: Request, keepQuery: boolean): string {
  return ownCopy(origin + originalPath + (keepQuery && originalQuery ? `?${originalQuery}` : ''));
}

/** `status` is the error so far, by which a step may choose its response. */
export function keyOf(request: Request, status: number, keepQuery: boolean): Key {
  const { settings, headers, path, query } = request;
  const facts = [idOf(settings), status, headers.host?.toLowerCase(), path, keepQuery ? query : ''];
  return { url: urlOf(request, keepQuery), secondaryKey: JSON.stringify(facts) };
}

/** Copies a string. In V8 a substring keeps its whole parent alive, which the size accounting would miss. */
export const ownCopy = (text: string): string => structuredClone(text);

const settingsIds = new WeakMap<Settings, number>();
let lastId = 0;

function idOf(settings: Settings): number {
  if (!settingsIds.has(settings)) settingsIds.set(settings, ++lastId);
  return settingsIds.get(settings) ?? 0;
}
