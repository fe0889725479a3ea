import { decodeText } from './decode-text.js';

const MARKER = /-----(BEGIN|END) ([A-Z0-9 ]+)-----/g;
/** The headers of a key that is encrypted in OpenSSL's traditional format. */
const HEADER = /(?:Proc-Type|DEK-Info):\s*\S+/g;

/**
 * Decodes a PEM file into the strict form that OpenSSL reads, whatever its encoding, indentation and line breaks. Text
 * outside the blocks is dropped. Throws an error that names the cause if there is no block, or one is damaged.
 *
 * @example
 * const ca = decodePem(readFileSync('authority.pem'));
 */
export function decodePem(content: Uint8Array): string {
  const text = decodeText(content);
  const markers = [...text.matchAll(MARKER)];
  const blocks = markers.flatMap(({ 0: marker, 1: kind, 2: label = '', index }, at) => {
    if (kind === 'END' || isCommentedOut(text, index)) return [];
    const end = markers[at + 1];
    const place = (): string => `the ${label} block on line ${text.slice(0, index).split('\n').length}`;
    if (end?.[1] !== 'END' || end[2] !== label) throw new Error(`${place()} has no "-----END ${label}-----" line`);
    const body = text.slice(index + marker.length, end.index);
    const base64 = body.replace(HEADER, '').replace(/\s+/g, '');
    const [stray] = /[^A-Za-z0-9+/=]/u.exec(base64) ?? [];
    if (stray) throw new Error(`${place()} holds ${JSON.stringify(stray)}, which is not base64`);
    const headers = body.match(HEADER);
    return [marker, ...(headers ? [...headers, ''] : []), ...(base64.match(/.{1,64}/g) ?? []), end[0], ''].join('\n');
  });
  if (blocks.length === 0) throw new Error(whyNoBlock(content, text));
  return blocks.join('');
}

/** Only spaces, or the end of the block before, may precede a BEGIN marker on its line. */
function isCommentedOut(text: string, index: number): boolean {
  const before = text.slice(text.lastIndexOf('\n', index) + 1, index).trim();
  return before !== '' && !(before.startsWith('-----') && before.endsWith('-----'));
}

function whyNoBlock([first, second = 0]: Uint8Array, text: string): string {
  if (text.trim() === '') return 'it is empty';
  if (first === 0x30 && second >= 0x80) return 'it is binary, such as DER or PKCS #12; convert it with openssl';
  if (/[‐-―−]-* ?BEGIN /.test(text)) return 'its BEGIN line has typographic dashes in place of "-----"';
  return 'no line starts with "-----BEGIN"';
}
