import { lstat, type Stats, stat } from 'node:fs';
import { type Place, splitPlace } from './place.js';

/** A change on disk shows in every request that arrives this long after it. */
export const FRESH_MS = 10;

/** What stands at a place, judged by names alone: enough to trust the cache, never enough to open a file. */
export interface Survey {
  /** `'link'` if there is a symbolic link on the way; an error if the way ends early. */
  readonly found: Stats | 'link' | Error;
  /** When the oldest of the looks behind this answer began. */
  readonly at: number;
}

interface Look {
  readonly at: number;
  readonly result: Promise<Stats | Error>;
}

/** Recent looks at folders, which many files share. */
const folders = new Map<string, Look>();
let sweptAt = 0;

export async function survey(place: Place, now: number): Promise<Survey> {
  const { start, names } = splitPlace(place);
  const looks: Promise<Stats | Error>[] = [];
  let path = start;
  let at = now;
  for (const name of names.slice(0, -1)) {
    path += `/${name}`;
    const look = lookAtFolder(path, now);
    at = Math.min(at, look.at);
    looks.push(look.result);
  }
  looks.push(names.length === 0 ? ask(stat, `${start}/`) : ask(lstat, `${path}/${names.at(-1)}`));
  let found: Stats | Error | undefined;
  for (const look of looks) {
    found = await look;
    if (found instanceof Error) break;
    if (found.isSymbolicLink()) return { found: 'link', at };
  }
  return { found: found as Stats | Error, at };
}

function lookAtFolder(path: string, now: number): Look {
  if (now - sweptAt > FRESH_MS / 2) {
    folders.clear();
    sweptAt = now;
  }
  let look = folders.get(path);
  if (!look) {
    look = { at: now, result: ask(lstat, path) };
    folders.set(path, look);
  }
  return look;
}

function ask(call: typeof stat | typeof lstat, path: string): Promise<Stats | Error> {
  return new Promise((resolve) => call(path, (error, stats) => resolve(error ?? stats)));
}
