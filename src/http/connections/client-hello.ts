import type { ClientHello } from '../../api/certificates.js';
import type { PreambleParser } from './preamble.js';

const HANDSHAKE_RECORD = 22;
const RECORD_HEAD_BYTES = 5;
const CLIENT_HELLO = 1;
const [SERVER_NAME, ALPN] = [0, 16];
/** Several times what a hello with post-quantum keys takes. They also bound the cost of parsing it anew for each packet. */
const MAX_BYTES = 32 * 1024;
const MAX_RECORDS = 64;

/** Finds the SNI name and the ALPN protocols in a TLS ClientHello (RFC 8446, section 4.1.2), and consumes nothing. */
export const parseClientHello: PreambleParser<ClientHello> = (bytes) => {
  const message = firstMessage(bytes);
  if (!message) return undefined;
  const hello = new Fields(message);
  // The version and the random bytes; then the session's id, the cipher suites and the compression methods.
  hello.skip(34);
  for (const lengthBytes of [1, 2, 1]) hello.vector(lengthBytes);
  let name = '';
  const protocols: string[] = [];
  for (const extensions = hello.isEmpty ? hello : hello.vector(2); !extensions.isEmpty; ) {
    const type = extensions.number(2);
    const content = extensions.vector(2);
    if (type === SERVER_NAME) {
      const names = content.vector(2);
      names.skip(1);
      name = names.vector(2).text.toLowerCase().replace(/\.$/, '');
    } else if (type === ALPN) {
      for (const list = content.vector(2); !list.isEmpty; ) protocols.push(list.vector(1).text);
    }
  }
  return { value: { name, protocols }, consumed: 0 };
};

/** The body of the first handshake message, which may be split over several records. */
function firstMessage(bytes: Buffer): Buffer | undefined {
  let joined: Buffer = Buffer.alloc(0);
  for (let at = 0, records = 0; at < bytes.length; records++) {
    if (bytes[at] !== HANDSHAKE_RECORD || at > MAX_BYTES || records > MAX_RECORDS) throw new Error('it is not TLS');
    if (bytes.length < at + RECORD_HEAD_BYTES) return undefined;
    const end = at + RECORD_HEAD_BYTES + bytes.readUInt16BE(at + 3);
    if (end > MAX_BYTES) throw new Error('its hello is too long');
    if (bytes.length < end) return undefined;
    const fragment = bytes.subarray(at + RECORD_HEAD_BYTES, end);
    joined = joined.length > 0 ? Buffer.concat([joined, fragment]) : fragment;
    at = end;
    if (joined.length < 4) continue;
    if (joined[0] !== CLIENT_HELLO) throw new Error('it is not TLS');
    const length = joined.readUIntBE(1, 3);
    if (joined.length >= 4 + length) return joined.subarray(4, 4 + length);
  }
  return undefined;
}

/** Reads fields from the front of a range of bytes. Throws if they run out. */
class Fields {
  readonly #bytes: Buffer;
  readonly #end: number;
  #at: number;

  constructor(bytes: Buffer, start = 0, end = bytes.length) {
    this.#bytes = bytes;
    this.#at = start;
    this.#end = end;
  }

  get isEmpty(): boolean {
    return this.#at === this.#end;
  }

  get text(): string {
    return this.#bytes.toString('latin1', this.#at, this.#end);
  }

  /** Returns where the skipped bytes start. */
  skip(length: number): number {
    if (length > this.#end - this.#at) throw new Error('its hello is malformed');
    this.#at += length;
    return this.#at - length;
  }

  number(length: number): number {
    return this.#bytes.readUIntBE(this.skip(length), length);
  }

  /** A field that starts with its own length. */
  vector(lengthBytes: number): Fields {
    const start = this.skip(this.number(lengthBytes));
    return new Fields(this.#bytes, start, this.#at);
  }
}
