import { createHash } from 'node:crypto';
import { constants, type Stats } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { Readable } from 'node:stream';
import type { LocalFile } from '../chain/reply.js';
import type { Pinned } from './symlink-policy.js';

/** Files up to this size are read whole and kept in memory. */
export const SMALL_FILE_BYTES = 256 * 1024;

const CHUNK_BYTES = 256 * 1024;
const READ_ATTEMPTS = 3;

export interface OpenedFile {
  readonly file: LocalFile;
  readonly stats: Stats;
  /** Present if the file is too large for memory and is therefore still open. */
  readonly close?: () => Promise<void>;
}

/** Opens a regular file, so that its headers and its body come from one version. */
export async function openFile(path: string, pinned: Pinned): Promise<OpenedFile> {
  const handle = await open(pinned.handle, constants.O_RDONLY | constants.O_NONBLOCK);
  let keep = false;
  try {
    let stats = await handle.stat();
    if (stats.ino !== pinned.stats.ino) throw Object.assign(new Error('replaced while opening'), { code: 'EACCES' });
    for (let attempt = 1; stats.size <= SMALL_FILE_BYTES; attempt++) {
      const buffer = Buffer.allocUnsafeSlow(stats.size);
      const { bytesRead } = await handle.read(buffer, 0, buffer.length, 0);
      const after = await handle.stat();
      if ((after.size === stats.size && after.mtimeMs === stats.mtimeMs) || attempt === READ_ATTEMPTS) {
        return { file: inMemory(path, stats, buffer.subarray(0, bytesRead)), stats };
      }
      stats = after;
    }
    keep = true;
    return { file: onDisk(path, stats, handle), stats, close: () => handle.close() };
  } finally {
    if (!keep) await handle.close();
  }
}

function httpDate({ mtimeMs }: Stats): string {
  return new Date(Math.min(mtimeMs, Date.now())).toUTCString();
}

/** The tag comes from the content, so it is the same on every replica and survives tools that reset times. */
function inMemory(path: string, stats: Stats, bytes: Buffer): LocalFile {
  return {
    path,
    size: bytes.length,
    lastModified: httpDate(stats),
    etag: `"${createHash('sha256').update(bytes).digest('base64url').slice(0, 16)}"`,
    bytes,
    stream: (start, end) => Readable.from([bytes.subarray(start, end)], { objectMode: false }),
  };
}

function onDisk(path: string, stats: Stats, handle: FileHandle): LocalFile {
  async function* read(start: number, end: number): AsyncGenerator<Buffer> {
    for (let at = start; at < end; ) {
      const buffer = Buffer.allocUnsafeSlow(Math.min(CHUNK_BYTES, end - at));
      const { bytesRead } = await handle.read(buffer, 0, buffer.length, at);
      at += bytesRead;
      // Holding the last piece back makes a mixture of two versions visibly incomplete. A file may grow, as logs do.
      const now = at === end ? await handle.stat() : stats;
      if (bytesRead === 0 || (now.mtimeMs !== stats.mtimeMs && now.size <= stats.size)) {
        throw new Error(`${path} was rewritten while it was being sent`);
      }
      yield buffer.subarray(0, bytesRead);
    }
  }
  const version = [stats.size, stats.mtimeMs * 1000, stats.ctimeMs * 1000].map((n) => Math.floor(n).toString(36));
  return {
    path,
    size: stats.size,
    lastModified: httpDate(stats),
    etag: `"${version.join('-')}"`,
    bytes: undefined,
    stream: (start = 0, end = stats.size) =>
      Readable.from(read(start, Math.min(end, stats.size)), { objectMode: false }),
  };
}
