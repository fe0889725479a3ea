import { isUtf8 } from 'node:buffer';

/** The characters of the bytes 0x80 to 0x9f, where Windows-1252 differs from Latin-1. */
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

/**
 * Decodes a text file that a person may have saved, such as a list of passwords. UTF-16 is recognised with or without a
 * byte-order mark. Otherwise each line is UTF-8 if it can be, and else Windows-1252. Lines of the result end in `\n`.
 *
 * @example
 * const lines = decodeText(await readFile('passwords')).split('\n');
 */
export function decodeText(content: Uint8Array): string {
  const bytes = Buffer.from(content.buffer, content.byteOffset, content.byteLength);
  const utf16 = detectUtf16(bytes);
  if (utf16) return normalizeText(new TextDecoder(utf16).decode(bytes));
  if (isUtf8(bytes)) return normalizeText(bytes.toString());
  // Tools such as htpasswd append each line in the encoding of whoever runs them.
  const decodeLine = (line: Buffer): string => (isUtf8(line) ? line.toString() : decodeWindows1252(line));
  return normalizeText(
    bytes.toString('latin1').replace(/[^\r\n]+/g, (line) => decodeLine(Buffer.from(line, 'latin1'))),
  );
}

/** Without a byte-order mark, this relies on the first character being ASCII. */
export function detectUtf16([first, second]: Uint8Array): 'utf-16le' | 'utf-16be' | undefined {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return undefined;
}

/** The `TextDecoder` of some Node versions, 20 among them, takes this encoding for Latin-1. */
export function decodeWindows1252(bytes: Buffer): string {
  return bytes.toString('latin1').replace(/[\x80-\x9f]/g, (byte) => WINDOWS_1252.charAt(byte.charCodeAt(0) - 0x80));
}

/** Unifies line ends, and drops byte-order marks, which concatenating files leaves inside the text too. */
export function normalizeText(text: string): string {
  return text.replace(/\r{0,2}\n|\r/g, '\n').replaceAll('\ufeff', '');
}
