import type { Stats } from 'node:fs';
import { type Place, startOf } from '../base/paths/place.js';
import { type Awaitable, andThen } from '../base/timing/awaitable.js';

/** Files up to this size are read whole and kept in memory. */
export const SMALL_FILE_BYTES = 256 * 1024;

const SETTLE_MS = 2000;

/** Size, device, inode and times. Two versions of a file differ in it, unless written in the same clock tick. */
export type FileVersion = `${number}:${string}`;

/** A folder's inode, device and time of change. Adding, removing or renaming an entry changes it. */
export type FolderVersion = `/${string}`;

/**
 * What `lstat` calls along a path found. They are open to TOCTOU races, so the result may revalidate a cached copy but
 * never authorise opening a file. `unknown` means that the path has a symbolic link, or that a call failed.
 */
export type PathStatus = 'missing' | 'directory' | 'special' | 'large' | 'unknown' | FileVersion | FolderVersion;

/** A synchronous or asynchronous `lstat`. */
export type Lstat = (path: string, place: Place) => Awaitable<Stats | 'missing' | 'unknown'>;

/**
 * Makes the function that stats the paths of one batch. It calls `lstat` only once for a folder that they share. With
 * `only`, it stops before the last name below the base, and gives `directory` if it got that far.
 */
export function pathStatter(lstat: Lstat): (place: Place, only?: 'folders') => Awaitable<PathStatus> {
  const folders = new Map<string, ReturnType<Lstat>>();

  /** Checks the name that starts at `from`, and those after it. */
  function descend(place: Place, from: number, only?: 'folders'): Awaitable<PathStatus> {
    let start = from;
    while (place.path[start] === '/') start++;
    const end = place.path.indexOf('/', start);
    const last = end < 0 || /^\/*$/.test(place.path.slice(end));
    const isBase = start >= place.path.length;
    if (last && only) return isBase ? 'unknown' : 'directory';
    // The base may be a symbolic link. The slash after it makes `lstat` follow that link.
    const path = isBase ? `${place.path}/` : place.path.slice(0, end < 0 ? undefined : end);
    const known = last ? undefined : folders.get(path);
    const result = known ?? lstat(path, place);
    if (!known && (!last || isFolder(result))) folders.set(path, result);
    return andThen(result, (stats): Awaitable<PathStatus> => {
      if (typeof stats === 'string') return stats;
      if (stats.isSymbolicLink()) return 'unknown';
      if (!last) return descend(place, end, only);
      return stats.isDirectory() && isSettled(stats.ctimeMs, Date.now())
        ? `/${stats.ino}/${stats.dev}/${Math.floor(stats.ctimeMs)}`
        : classify(stats, place);
    });
  }

  return (place, only) => descend(place, startOf(place).length, only);
}

const isFolder = (result: ReturnType<Lstat>): boolean =>
  typeof result === 'object' && !(result instanceof Promise) && result.isDirectory();

export function classify(stats: Stats, { path }: Place): Exclude<PathStatus, 'unknown' | FolderVersion> {
  if (stats.isDirectory()) return 'directory';
  if (path.endsWith('/')) return 'missing';
  if (!stats.isFile()) return 'special';
  return stats.size > SMALL_FILE_BYTES ? 'large' : versionOf(stats);
}

export const isVersion = (status: PathStatus): status is FileVersion => status.includes(':');

export const isFolderVersion = (status: PathStatus): status is FolderVersion => status.startsWith('/');

/** Timestamps are coarse, so what has just changed could change again unnoticed. */
export const isSettled = (changedAt: number, readAt: number): boolean => Math.abs(readAt - changedAt) > SETTLE_MS;

export function versionOf({ size, dev, ino, mtimeMs, ctimeMs }: Stats): FileVersion {
  return `${size}:${dev}:${ino}:${mtimeMs}:${ctimeMs}`;
}
