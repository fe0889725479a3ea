/**
 * What a file's content tells about its headers. Each version of a file is examined once: a small one in memory when it
 * is first sent, and a large one from disk when it is first resolved. HEAD, ranges and compressed copies share the result.
 */
import { isUtf8 } from 'node:buffer';
import { LRUCache } from 'lru-cache';
import { type FileOnDisk, isOnDisk, type LocalFile } from '../api/reply.js';
import { declaresOtherCharset } from './declared-charset.js';

interface Sniffed {
  /** The media type that it was read as. */
  readonly type: string;
  /** It is valid UTF-8, and declares no other charset. */
  readonly isUtf8: boolean;
  /** It starts with `<`. */
  readonly isMarkup: boolean;
}

/** A larger file is judged by this much of its start. A growing log is a new version at each request. */
const MAX_SCAN_BYTES = 4 * 1024 * 1024;
const CHUNK_BYTES = 256 * 1024;
const UNREAD: Sniffed = { type: '', isUtf8: true, isMarkup: false };

const byFile = new WeakMap<LocalFile, Sniffed>();
/** Each request opens a large file anew, so these are also kept by version. */
const byVersion = new LRUCache<string, Sniffed>({ max: 2000 });

/** For a large file, `sniffLargeFile` must have ended. */
export function sniffed(file: LocalFile, type: string): Sniffed {
  const known = byFile.get(file);
  if (known?.type === type) return known;
  if (!file.bytes) return UNREAD;
  const result = sniff(file.bytes, type);
  byFile.set(file, result);
  return result;
}

export function sniffLargeFile(file: LocalFile, type: string): Promise<void> | undefined {
  if (!isOnDisk(file)) return undefined;
  const key = `${file.etag} ${type} ${file.path}`;
  const known = byVersion.get(key);
  if (known) {
    byFile.set(file, known);
    return undefined;
  }
  return scan(file, type).then(
    (result) => {
      byFile.set(file, result);
      byVersion.set(key, result);
    },
    // Sending the file meets the same error, and reports it.
    () => {},
  );
}

function sniff(bytes: Buffer, type: string): Sniffed {
  const isMarkup = /^(\xef\xbb\xbf)?\s*</.test(bytes.toString('latin1', 0, 64));
  return { type, isUtf8: isUtf8(bytes) && !declaresOtherCharset(bytes, type), isMarkup };
}

async function scan(file: FileOnDisk, type: string): Promise<Sniffed> {
  const buffer = Buffer.allocUnsafeSlow(CHUNK_BYTES);
  let at = 0;
  const nextChunk = async (): Promise<Buffer> => {
    const read = await file.read(buffer, at);
    const chunk = at + read.length < file.size ? withoutLastCharacter(read) : read;
    at += chunk.length;
    return chunk;
  };
  const result = sniff(await nextChunk(), type);
  let valid = result.isUtf8;
  while (valid && at < Math.min(file.size, MAX_SCAN_BYTES)) valid = isUtf8(await nextChunk());
  return { ...result, isUtf8: valid };
}

/** The last character of a chunk may be cut short, so it is left for the next one. */
function withoutLastCharacter(chunk: Buffer): Buffer {
  const back = [1, 2, 3, 4].find((count) => ((chunk.at(-count) ?? 0) & 0xc0) !== 0x80) ?? 0;
  return back < chunk.length ? chunk.subarray(0, chunk.length - back) : chunk;
}
