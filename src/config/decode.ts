import { isUtf8 } from 'node:buffer';
import type { Source } from '../base/diagnostics/position.js';
import { ConfigError } from '../base/diagnostics/problem.js';
import { decodeWindows1252, detectUtf16, normalizeText } from './decode-text.js';

/** Decodes a file. The encoding comes from its byte-order mark, its content or its XML declaration. */
export function decodeSource(file: string, content: Uint8Array): Source {
  const bytes = Buffer.from(content.buffer, content.byteOffset, content.byteLength);
  const encoding = detectEncoding(bytes);
  let text: string;
  try {
    const decoder = new TextDecoder(encoding, { fatal: true });
    text = decoder.encoding === 'windows-1252' ? decodeWindows1252(bytes) : decoder.decode(bytes);
  } catch (error) {
    const reason =
      error instanceof RangeError ? `the encoding "${encoding}" is unknown` : `this is not valid ${encoding}`;
    throw new ConfigError({ message: `${file}:1:1: ${reason}`, hint: 'Save the file as UTF-8.' });
  }
  const source = { file, text: normalizeText(text) };
  const offset = source.text.indexOf('\0');
  if (offset < 0) return source;
  const position = { source, offset, length: 1 };
  throw new ConfigError({ message: 'this is not text: it holds a NUL', position, hint: 'Save the file as UTF-8.' });
}

function detectEncoding(bytes: Buffer): string {
  const [first, second] = bytes;
  const utf16 = detectUtf16(bytes);
  if (utf16) return utf16;
  // Valid UTF-8 overrides the declaration: editors convert files without updating it, and text in another encoding is
  // hardly ever valid UTF-8.
  if (isUtf8(bytes) || (first === 0xef && second === 0xbb)) return 'utf-8';
  const declared = /^\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)/.exec(bytes.toString('latin1', 0, 200))?.[1];
  return declared && !/^utf/i.test(declared) ? declared : 'windows-1252';
}
