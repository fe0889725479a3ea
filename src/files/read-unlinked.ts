/**
 * Reads a small file in one go, for the file thread.
 *
 * The link policy is not judged here. The file is held by a descriptor, and read only if the kernel then gives as its real
 * path the very names that were asked for. So no link below the base was followed, which every policy allows, however the
 * folders were swapped meanwhile. All other cases are left to `symlink-policy.ts`.
 */
import { closeSync, constants, fstatSync, openSync, readlinkSync, readSync, realpathSync, type Stats } from 'node:fs';
import { type Place, splitPlace } from '../base/paths/place.js';
import { contentTag } from './content-tag.js';
import { classify, type FileVersion, isSettled, isVersion, versionOf } from './stat-path.js';
import { HAS_PROC, O_PATH } from './symlink-policy.js';

/** All but the content of one version of a small file. A tuple passes between threads faster than an object. */
export type FileFacts = [
  version: FileVersion,
  realPath: string | null,
  mtimeMs: number,
  etag: string,
  settled: boolean,
];

/**
 * Reads into the start of `room`, which can hold any small file. Returns `undefined` for anything else, on any failure, and if
 * the file changes meanwhile. The real path is `null` if it is the place's own.
 */
export function readUnlinked(
  place: Place,
  room: Buffer,
  settledTag: (bytes: Buffer, stats: Stats) => string,
): FileFacts | undefined {
  // A final slash would make `open` follow a link.
  if (!HAS_PROC || place.path.endsWith('/')) return undefined;
  const descriptors: number[] = [];
  try {
    const held = openSync(place.path, O_PATH | constants.O_NOFOLLOW);
    descriptors.push(held);
    const stats = fstatSync(held);
    const version = classify(stats, place);
    if (!isVersion(version)) return undefined;
    const realPath = readlinkSync(`/proc/self/fd/${held}`);
    if (realPath !== place.path && realPath !== pathWithoutLinks(place)) return undefined;
    const opened = openSync(`/proc/self/fd/${held}`, constants.O_RDONLY | constants.O_NONBLOCK);
    descriptors.push(opened);
    const settled = isSettled(stats.ctimeMs, Date.now());
    const bytes = room.subarray(0, stats.size);
    if (readSync(opened, bytes, 0, bytes.length, 0) !== bytes.length) return undefined;
    if (versionOf(fstatSync(opened)) !== version) return undefined;
    const etag = settled ? settledTag(bytes, stats) : contentTag(bytes);
    return [version, realPath === place.path ? null : realPath, stats.mtimeMs, etag, settled];
  } catch {
    return undefined;
  } finally {
    for (const descriptor of descriptors) closeSync(descriptor);
  }
}

/** The real path of a place if only its base is, or lies behind, a link. */
function pathWithoutLinks(place: Place): string {
  const { start, names } = splitPlace(place);
  return [start && realpathSync.native(start), ...names].join('/');
}
