import { hash } from 'node:crypto';
import type { Stats } from 'node:fs';

const TAG_LENGTH = 18;
const SLOT_BITS = 17;
const SLOTS = 2 ** SLOT_BITS;
const FIELDS = 5;

/** An entity tag that comes from the content, so it is the same on every replica and survives tools that reset times. */
export const contentTag = (bytes: Buffer): string => `"${hash('sha256', bytes, 'base64url').slice(0, 16)}"`;

/**
 * Makes a `contentTag` that remembers its results by the file's version, which must have settled. Hashing is a tenth of the
 * work for a file of 16 KiB that is not cached. A slot has 58 bytes, and goes to the last file that needed it.
 */
export function rememberingTags(): (bytes: Buffer, stats: Stats) => string {
  const versions = new Float64Array(SLOTS * FIELDS);
  const tags = Buffer.alloc(SLOTS * TAG_LENGTH);
  return (bytes, { size, dev, ino, mtimeMs, ctimeMs }) => {
    const version = [size, dev, ino, mtimeMs, ctimeMs];
    // Fibonacci hashing, since a file system starts each folder's inodes at a round number.
    const slot = Math.imul(ino, 0x9e3779b1) >>> (32 - SLOT_BITS);
    if (version.every((field, index) => field === versions[slot * FIELDS + index]))
      return tags.toString('latin1', slot * TAG_LENGTH, (slot + 1) * TAG_LENGTH);
    const tag = contentTag(bytes);
    versions.set(version, slot * FIELDS);
    tags.write(tag, slot * TAG_LENGTH, 'latin1');
    return tag;
  };
}
