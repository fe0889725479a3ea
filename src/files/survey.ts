import type { Stats } from 'node:fs';
import { type Place, splitPlace } from '../paths/place.js';
import { type Awaitable, andThen } from '../timing/awaitable.js';

/** Files up to this size are read whole and kept in memory. */
export const SMALL_FILE_BYTES = 256 * 1024;

/** Tells one version of a small file from every other, bar a change within the same tick of the file system's clock. */
export type Stamp = `${number}:${string}`;

/**
 * What stands at a place, judged by names alone: enough to trust the cache, never enough to open a file.
 * `unsure` means a symbolic link or an error on the way.
 */
export type Finding = 'missing' | 'directory' | 'special' | 'large' | 'unsure' | Stamp;

/** `lstat`, at once or later. */
export type Look = (path: string) => Awaitable<Stats | 'missing' | 'unsure'>;

/** Makes a function that surveys places for one moment, and so looks at each folder only once. */
export function surveyor(look: Look): (place: Place) => Awaitable<Finding> {
  const folders = new Map<string, ReturnType<Look>>();

  function descend(place: Place, folder: string, names: readonly string[], depth: number): Awaitable<Finding> {
    // The base itself may be a link, which a final slash follows.
    const path = `${folder}/${names[depth] ?? ''}`;
    const last = depth >= names.length - 1;
    const seen = folders.get(path) ?? look(path);
    if (!last) folders.set(path, seen);
    return andThen(seen, (stats) => {
      if (typeof stats === 'string') return stats;
      if (stats.isSymbolicLink()) return 'unsure';
      return last ? classify(stats, place) : descend(place, path, names, depth + 1);
    });
  }

  return (place) => {
    const { start, names } = splitPlace(place);
    return descend(place, start, names, 0);
  };
}

export function classify(stats: Stats, { path }: Place): Exclude<Finding, 'unsure'> {
  if (stats.isDirectory()) return 'directory';
  if (path.endsWith('/')) return 'missing';
  if (!stats.isFile()) return 'special';
  return stats.size > SMALL_FILE_BYTES ? 'large' : stampOf(stats);
}

export function stampOf({ size, dev, ino, mtimeMs, ctimeMs }: Stats): Stamp {
  return `${size}:${dev}:${ino}:${mtimeMs}:${ctimeMs}`;
}
