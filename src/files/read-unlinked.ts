/**
 * Reads a small file in one go, for the file thread.
 *
 * The link policy is not judged here. The file is held by a descriptor, and read only if the kernel then gives as its real
 * path the very names that were asked for. So no link below the base was followed, which every policy allows, however the
 * folders were swapped meanwhile. All other cases are left to `symlink-policy.ts`.
 */
import { closeSync, constants, fstatSync, openSync, readlinkSync, readSync, realpathSync } from 'node:fs';
import { type Place, splitPlace } from '../base/paths/place.js';
import { contentTag } from './content-tag.js';
import { type FileVersion, versionOf } from './stat-path.js';
import { HAS_PROC, O_PATH } from './symlink-policy.js';

/** One version of a small file. */
export interface FileContent {
  readonly version: FileVersion;
  readonly realPath: string;
  readonly mtimeMs: number;
  readonly ctimeMs: number;
  readonly etag: string;
  readonly bytes: ArrayBuffer;
}

/** Returns `undefined` on any failure, and if the file is not, from start to end, the version that `lstat` saw. */
export function readUnlinked(place: Place, version: FileVersion): FileContent | undefined {
  if (!HAS_PROC) return undefined;
  const descriptors: number[] = [];
  try {
    const held = openSync(place.path, O_PATH | constants.O_NOFOLLOW);
    descriptors.push(held);
    const realPath = readlinkSync(`/proc/self/fd/${held}`);
    if (realPath !== place.path && realPath !== pathWithoutLinks(place)) return undefined;
    const opened = openSync(`/proc/self/fd/${held}`, constants.O_RDONLY | constants.O_NONBLOCK);
    descriptors.push(opened);
    const bytes = Buffer.allocUnsafeSlow(Number.parseInt(version, 10));
    if (readSync(opened, bytes, 0, bytes.length, 0) !== bytes.length) return undefined;
    const stats = fstatSync(opened);
    if (versionOf(stats) !== version) return undefined;
    const { mtimeMs, ctimeMs } = stats;
    return { version, realPath, mtimeMs, ctimeMs, etag: contentTag(bytes), bytes: bytes.buffer };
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
