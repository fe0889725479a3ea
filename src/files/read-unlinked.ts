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
import { type FileVersion, isSettled, versionOf } from './stat-path.js';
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
 * Fills `bytes`, which has the version's size. Returns `undefined` on any failure, and if the file is not, from start to
 * end, the version that `lstat` saw. The real path is `null` if it is the place's own.
 */
export function readUnlinked(
  place: Place,
  version: FileVersion,
  bytes: Buffer,
  settledTag: (bytes: Buffer, stats: Stats) => string,
): FileFacts | undefined {
  if (!HAS_PROC) return undefined;
  const descriptors: number[] = [];
  try {
    const held = openSync(place.path, O_PATH | constants.O_NOFOLLOW);
    descriptors.push(held);
    const realPath = readlinkSync(`/proc/self/fd/${held}`);
    if (realPath !== place.path && realPath !== pathWithoutLinks(place)) return undefined;
    const opened = openSync(`/proc/self/fd/${held}`, constants.O_RDONLY | constants.O_NONBLOCK);
    descriptors.push(opened);
    const startedAt = Date.now();
    if (readSync(opened, bytes, 0, bytes.length, 0) !== bytes.length) return undefined;
    const stats = fstatSync(opened);
    if (versionOf(stats) !== version) return undefined;
    const settled = isSettled(stats.ctimeMs, startedAt);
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
