/** The wire format of FastCGI 1.0, for one request on a connection of its own. */

export const RECORD = { begin: 1, end: 3, params: 4, stdin: 5, stdout: 6, stderr: 7 } as const;

const VERSION = 1;
const REQUEST_ID = 1;
const HEADER_BYTES = 8;
const MAX_CONTENT_BYTES = 0xffff;
const RESPONDER = Buffer.from([0, 1, 0, 0, 0, 0, 0, 0]);
const REFUSALS = ['', 'it cannot multiplex', 'it is overloaded', 'it does not know the role'];

/** Records that carry `content`. Empty content is the record that ends a stream. */
export function encodeRecords(type: number, content: Buffer = Buffer.alloc(0)): Buffer {
  const part = content.subarray(0, MAX_CONTENT_BYTES);
  const record = Buffer.concat([
    Buffer.from([VERSION, type, 0, REQUEST_ID, part.length >> 8, part.length & 0xff, 0, 0]),
    part,
  ]);
  return part.length < content.length
    ? Buffer.concat([record, encodeRecords(type, content.subarray(part.length))])
    : record;
}

/** All that comes before the request's body. Each character of a variable is one byte. */
export function encodeOpening(variables: Readonly<Record<string, string>>): Buffer {
  // PHP cannot read a pair that is split between records.
  const pairs = Object.entries(variables).map((pair) => {
    const texts = pair.map((text) => Buffer.from(text, 'latin1'));
    return encodeRecords(RECORD.params, Buffer.concat([...texts.map(encodeLength), ...texts]));
  });
  return Buffer.concat([encodeRecords(RECORD.begin, RESPONDER), ...pairs, encodeRecords(RECORD.params)]);
}

function encodeLength({ length }: Buffer): Buffer {
  return Buffer.from(length < 128 ? [length] : [0x80 | (length >> 24), length >> 16, length >> 8, length]);
}

/** The script's standard output. Fails unless the server says that the request is complete. */
export async function* decodeOutput(
  source: AsyncIterable<Buffer>,
  onStderr: (bytes: Buffer) => void,
): AsyncGenerator<Buffer> {
  let buffered: Buffer = Buffer.alloc(0);
  for await (const chunk of source) {
    buffered = buffered.length > 0 ? Buffer.concat([buffered, chunk]) : chunk;
    while (buffered.length >= HEADER_BYTES) {
      if (buffered[0] !== VERSION) throw new Error('the reply is not FastCGI');
      const contentEnd = HEADER_BYTES + buffered.readUInt16BE(4);
      const recordEnd = contentEnd + buffered.readUInt8(6);
      if (buffered.length < recordEnd) break;
      const type = buffered.readUInt16BE(2) === REQUEST_ID ? buffered[1] : undefined;
      const content = buffered.subarray(HEADER_BYTES, contentEnd);
      buffered = buffered.subarray(recordEnd);
      if (type === RECORD.stdout && content.length > 0) yield content;
      if (type === RECORD.stderr) onStderr(content);
      if (type !== RECORD.end) continue;
      if (content[4] === 0) return;
      throw new Error(`the FastCGI server refused: ${REFUSALS[content[4] ?? 0] || 'for no known reason'}`);
    }
  }
  throw new Error('the FastCGI server closed the connection before the end of its reply');
}
