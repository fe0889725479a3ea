import { Readable } from 'node:stream';
import type { Headers, Reply } from 'ozoned';

const MAX_HEAD_BYTES = 64 * 1024;

/** A script's response, or the local URL that it wants served in its place (RFC 3875, section 6.2.2). */
export type CgiReply = (Reply & { readonly body: Readable }) | LocalRedirect;

type LocalRedirect = { readonly localRedirect: string };

/** Reads a script's output up to its first empty line. The body is read on as it is wanted, through `check`. */
export async function readCgiReply(
  output: AsyncIterableIterator<Buffer>,
  check: (body: AsyncIterable<Buffer>, head: Reply) => AsyncIterable<Buffer> = (body) => body,
): Promise<CgiReply> {
  let head = '';
  for (;;) {
    const { done, value } = await output.next();
    if (done) throw new Error(head ? 'its output ended within the headers' : 'it wrote nothing');
    const searched = Math.max(0, head.length - 3);
    head += value.toString('latin1');
    const blankLine = /\n\r?\n/g;
    blankLine.lastIndex = searched;
    const end = blankLine.exec(head)?.index;
    // The last two bytes may turn out to be the start of the blank line.
    if ((end ?? head.length - 2) > MAX_HEAD_BYTES) throw new Error('its headers are longer than 64 KiB');
    if (end === undefined) continue;

    const reply = parseHead(head.slice(0, end));
    const first = Buffer.from(head.slice(blankLine.lastIndex), 'latin1');
    return 'localRedirect' in reply
      ? reply
      : { ...reply, body: Readable.from(check(resume(first, output), reply), { objectMode: false }) };
  }
}

async function* resume(first: Buffer, rest: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  if (first.length > 0) yield first;
  yield* rest;
}

function parseHead(head: string): Reply | LocalRedirect {
  const fields = new Map<string, string[]>();
  for (const line of head.split('\n')) {
    const [, name, value] = /^([\w!#$%&'*+.^`|~-]+):([\t -~\x80-\xff]*)\r?$/.exec(line) ?? [];
    if (name === undefined || value === undefined)
      throw new Error(`${JSON.stringify(line.slice(0, 80))} is not a header`);
    const values = fields.get(name.toLowerCase()) ?? [];
    // `trim` would also take 0xA0, which ends many a UTF-8 character.
    values.push(/[^ \t](.*[^ \t])?/.exec(value)?.[0] ?? '');
    fields.set(name.toLowerCase(), values);
  }
  const [written] = fields.get('status') ?? [];
  const [location] = fields.get('location') ?? [];
  if (location && fields.size === 1 && /^\/(?![/\\])[^#]*$/.test(location)) {
    return { localRedirect: location.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`) };
  }
  // The server would drop an invalid Content-Length, and the client could then not detect a truncated body.
  const lengths = fields.get('content-length');
  const length = lengths && [...new Set(lengths)].join(', ');
  if (length !== undefined && !/^\d{1,15}$/.test(length)) {
    throw new Error(`${JSON.stringify(length.slice(0, 80))} is not a length`);
  }
  if (written !== undefined && !/^[2-5]\d\d(\s|$)/.test(written))
    throw new Error(`${JSON.stringify(written.slice(0, 80))} is not a status`);
  if (length !== undefined) fields.set('content-length', [length]);
  fields.delete('status');
  const headers: Headers = Object.fromEntries(
    Array.from(fields, ([name, values]) => [name, values.length > 1 ? values : values[0]]),
  );
  if (written) return { status: Number(written.slice(0, 3)), headers };
  return { status: location ? 302 : 200, headers };
}
