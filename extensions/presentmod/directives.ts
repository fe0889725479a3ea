/** One call of a presenter. */
interface Directive {
  readonly name: string;
  readonly args: string[];
}

const MAX_LINE_BYTES = 4096;
const MAX_DIRECTIVES = 16;

/** How many bytes of a file tell whether it has a `!>` line. */
export const MARK_BYTES = 6;

function markEnd(bytes: Buffer): number {
  const start = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf ? 3 : 0;
  return bytes[start] === 0x21 && bytes[start + 1] === 0x3e ? start + 2 : 0;
}

/** Some editors save as UTF-16. The line must still be detected, or a file meant to be hidden would be served. */
const isUtf16Marked = (bytes: Buffer): boolean =>
  bytes[0] !== undefined &&
  bytes[0] >= 0xfe &&
  /^(fffe21003e00|feff0021003e)$/.test(bytes.toString('hex', 0, MARK_BYTES));

export const hasDirectives = (start: Buffer): boolean => markEnd(start) > 0 || isUtf16Marked(start);

/** Splits a file into the directives of its first line, if it has such a line, and the rest. */
export function parseDirectives(bytes: Buffer): { directives: Directive[]; body: Buffer } {
  if (isUtf16Marked(bytes)) throw new Error('the !> line is in UTF-16; save the file as UTF-8');
  const start = markEnd(bytes);
  if (start === 0) return { directives: [], body: bytes };
  const [line = '', text = ''] =
    /^([^\r\n]*)(?:\r\n?|\n|$)/.exec(bytes.toString('latin1', start, start + MAX_LINE_BYTES + 3)) ?? [];
  if (text.length > MAX_LINE_BYTES) throw new Error(`the !> line is longer than ${MAX_LINE_BYTES} bytes`);
  const calls = Buffer.from(text, 'latin1').toString().split('&>');
  if (calls.length > MAX_DIRECTIVES) throw new Error(`the !> line names more than ${MAX_DIRECTIVES} presenters`);
  const directives = calls.map((call) => {
    const [name = '', ...args] = call.trim().split(/\s+/);
    if (name === '') throw new Error('a name is missing in the !> line');
    return { name, args };
  });
  return { directives, body: bytes.subarray(start + line.length) };
}
