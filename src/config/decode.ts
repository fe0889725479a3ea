import { isUtf8 } from 'node:buffer';
import type { Source } from '../diagnostics/position.js';
import { ConfigError } from '../diagnostics/problem.js';

/** Turns a file's bytes into text, by its byte-order mark, its declaration, or what the bytes evidently are. */
export function decodeSource(file: string, content: Uint8Array): Source {
  const bytes = Buffer.from(content.buffer, content.byteOffset, content.byteLength);
  const encoding = detectEncoding(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (error) {
    const fault =
      error instanceof RangeError ? `the encoding "${encoding}" is unknown` : `this is not valid ${encoding}`;
    throw new ConfigError({ message: `${file}:1:1: ${fault}`, hint: 'Save the file as UTF-8.' });
  }
  // A byte-order mark inside the text is what joining two files leaves.
  const source = { file, text: text.replace(/\r{0,2}\n|\r/g, '\n').replaceAll('\ufeff', '') };
  const offset = source.text.indexOf('\0');
  if (offset < 0) return source;
  const position = { source, offset, length: 1 };
  throw new ConfigError({ message: 'this is not text: it holds a NUL', position, hint: 'Save the file as UTF-8.' });
}

function detectEncoding(bytes: Buffer): string {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  // Editors convert files and leave the declaration as it was, and other encodings hardly ever pass for UTF-8.
  if (isUtf8(bytes) || (first === 0xef && second === 0xbb)) return 'utf-8';
  const declared = /^\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)/.exec(bytes.toString('latin1', 0, 200))?.[1];
  return declared && !/^utf/i.test(declared) ? declared : 'windows-1252';
}
