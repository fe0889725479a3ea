import { randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { type Body, isLocalFile, isOnDisk, type Reply } from '../../api/reply.js';
import { requirePackage } from '../../base/require.js';
import { errorInstead } from '../../chain/error-page.js';

const parseRange = requirePackage<typeof import('range-parser')>('range-parser');

/** A request for more separate ranges gets the whole body, so that it never costs more than that. */
const MAX_RANGES = 16;

interface Range {
  readonly start: number;
  /** The last byte, not the one after. */
  readonly end: number;
}

/** The part of a 200 response that a `Range` header asks for. A header that makes no sense is ignored. */
export function applyRange(header: string, reply: Reply, body: Body, length: number): Reply {
  const asked = /^bytes=(.*)$/i.exec(header)?.[1]?.split(',', 201);
  const valid = asked && asked.length <= 200 && asked.every((range) => /^\s*(\d+-\d*|-\d+)\s*$/.test(range));
  if (!valid || length === 0) return reply;
  // A suffix longer than the body means all of it.
  const clamped = asked.map((range) => (-Number(range) > length ? '0-' : range));
  const ranges = parseRange(length, `bytes=${clamped}`, { combine: true });
  if (ranges === -1) return errorInstead(reply, 416, { 'content-range': `bytes */${length}` });
  if (ranges === -2 || ranges.length > MAX_RANGES) return reply;

  const describe = ({ start, end }: Range): string => `bytes ${start}-${end}/${length}`;
  const [first] = ranges;
  if (first && ranges.length === 1) {
    const headers = { ...reply.headers, 'content-range': describe(first), 'content-length': String(sizeOf(first)) };
    return { status: 206, headers, body: isOnDisk(body) ? body.part(first.start, first.end + 1) : slice(body, first) };
  }
  if (body instanceof Readable || reply.headers['content-encoding']) return reply;

  const boundary = randomUUID();
  const type = reply.headers['content-type'] ?? 'application/octet-stream';
  const head = (range: Range): Buffer =>
    Buffer.from(`\r\n--${boundary}\r\ncontent-type: ${type}\r\ncontent-range: ${describe(range)}\r\n\r\n`);
  const tail = `\r\n--${boundary}--\r\n`;
  async function* parts(all: readonly Range[]): AsyncGenerator<Uint8Array | string> {
    for (const range of all) {
      yield head(range);
      const part = slice(body, range);
      yield* part instanceof Readable ? part : [part];
    }
    yield tail;
  }
  const total = ranges.reduce((sum, range) => sum + head(range).length + sizeOf(range), tail.length);
  const framing = { 'content-type': `multipart/byteranges; boundary=${boundary}`, 'content-length': String(total) };
  return {
    status: 206,
    headers: { ...reply.headers, ...framing },
    body: Readable.from(parts(ranges), { objectMode: false }),
  };
}

function sizeOf({ start, end }: Range): number {
  return end - start + 1;
}

function slice(body: Body, { start, end }: Range): Uint8Array | Readable {
  if (isLocalFile(body)) return body.bytes?.subarray(start, end + 1) ?? body.stream(start, end + 1);
  if (body instanceof Readable) return Readable.from(skipAndTake(body, start, end + 1), { objectMode: false });
  return (typeof body === 'string' ? Buffer.from(body) : body).subarray(start, end + 1);
}

async function* skipAndTake(stream: Readable, start: number, end: number): AsyncGenerator<Uint8Array> {
  let at = 0;
  for await (const chunk of stream as AsyncIterable<string | Uint8Array>) {
    const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
    if (at + bytes.length > start) yield bytes.subarray(Math.max(0, start - at), end - at);
    at += bytes.length;
    if (at >= end) return;
  }
}
