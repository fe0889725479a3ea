import { constants, type Stats } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { Readable } from 'node:stream';
import type { FileOnDisk, LocalFile } from '../api/reply.js';
import type { Place } from '../base/paths/place.js';
import { contentTag } from './content-tag.js';
import { onDisk } from './disk-queues.js';
import { SMALL_FILE_BYTES } from './stat-path.js';
import type { PathHandle } from './symlink-policy.js';

const CHUNK_BYTES = 64 * 1024;
const READ_ATTEMPTS = 3;

interface OpenedFile {
  readonly file: LocalFile;
  readonly stats: Stats;
  /** Present if the file is too large for memory and is therefore still open. */
  readonly close?: () => Promise<void>;
}

/** Opens a regular file, so that its headers and its body come from one version. */
export async function openFile(place: Place, target: PathHandle): Promise<OpenedFile> {
  const handle = await open(target.path, constants.O_RDONLY | constants.O_NONBLOCK);
  let keep = false;
  try {
    let stats = await handle.stat();
    if (stats.ino !== target.stats.ino) throw Object.assign(new Error('replaced while opening'), { code: 'EACCES' });
    for (let attempt = 1; stats.size <= SMALL_FILE_BYTES; attempt++) {
      const buffer = Buffer.allocUnsafeSlow(stats.size);
      const { bytesRead } = await handle.read(buffer, 0, buffer.length, 0);
      const after = await handle.stat();
      if ((after.size === stats.size && after.mtimeMs === stats.mtimeMs) || attempt === READ_ATTEMPTS) {
        const bytes = buffer.subarray(0, bytesRead);
        return { file: inMemory(place.path, stats.mtimeMs, bytes, contentTag(bytes)), stats };
      }
      stats = after;
    }
    keep = true;
    return {
      file: new OpenFile(place, stats, handle),
      stats,
      close: () => onDisk(place, () => handle.close(), 'continue'),
    };
  } finally {
    if (!keep) await handle.close();
  }
}

function httpDate(mtimeMs: number): string {
  return new Date(Math.min(mtimeMs, Date.now())).toUTCString();
}

export function inMemory(path: string, mtimeMs: number, bytes: Buffer, etag: string): LocalFile {
  return {
    path,
    size: bytes.length,
    lastModified: httpDate(mtimeMs),
    etag,
    bytes,
    stream: (start, end) => Readable.from([bytes.subarray(start, end)], { objectMode: false }),
  };
}

/** An open file from `start` up to `end`. */
class OpenFile implements FileOnDisk {
  readonly path: string;
  readonly size: number;
  readonly lastModified: string;
  readonly etag: string;
  readonly bytes = undefined;
  readonly #place: Place;
  readonly #handle: FileHandle;
  readonly #stats: Stats;
  readonly #start: number;

  constructor(place: Place, stats: Stats, handle: FileHandle, start = 0, end = stats.size) {
    const version = [stats.size, stats.mtimeMs * 1000, stats.ctimeMs * 1000].map((n) => Math.floor(n).toString(36));
    this.path = place.path;
    this.#place = place;
    this.size = end - start;
    this.lastModified = httpDate(stats.mtimeMs);
    this.etag = `"${version.join('-')}"`;
    this.#handle = handle;
    this.#stats = stats;
    this.#start = start;
  }

  readonly stream = (start = 0, end = this.size): Readable =>
    Readable.from(this.part(start, end).#chunks(), { objectMode: false });

  part(start: number, end: number): OpenFile {
    return new OpenFile(
      this.#place,
      this.#stats,
      this.#handle,
      this.#start + start,
      this.#start + Math.min(end, this.size),
    );
  }

  read(buffer: Buffer, at: number): Promise<Buffer> {
    return onDisk(this.#place, () => this.#read(buffer, at), 'continue');
  }

  async #read(buffer: Buffer, at: number): Promise<Buffer> {
    const { bytesRead } = await this.#handle.read(buffer, 0, Math.min(buffer.length, this.size - at), this.#start + at);
    // If the file was rewritten, fail before the last chunk, so that the client sees a truncated response and not a
    // mixture of two versions. A file that only grew, as logs do, is fine.
    const atOpen = this.#stats;
    const now = at + bytesRead === this.size ? await this.#handle.stat() : atOpen;
    if (bytesRead === 0 || (now.mtimeMs !== atOpen.mtimeMs && now.size <= atOpen.size)) {
      throw new Error(`${this.path} was rewritten while it was being sent`);
    }
    return buffer.subarray(0, bytesRead);
  }

  async *#chunks(): AsyncGenerator<Buffer> {
    for (let at = 0; at < this.size; ) {
      const chunk = await this.read(Buffer.allocUnsafeSlow(Math.min(CHUNK_BYTES, this.size - at)), at);
      at += chunk.length;
      yield chunk;
    }
  }
}
