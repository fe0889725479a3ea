import type { Readable } from 'node:stream';

const MAX_LINE_LENGTH = 64 * 1024;

/** Calls `use` with one or more whole lines, newlines included. An overlong line is split, to bound memory. */
export function onLines(stream: Readable, use: (lines: string) => void): void {
  let rest = '';
  stream.setEncoding('utf8').on('data', (chunk: string) => {
    rest += chunk;
    if (rest.length > MAX_LINE_LENGTH && !rest.includes('\n')) rest += '\n';
    const end = rest.lastIndexOf('\n') + 1;
    if (end > 0) use(rest.slice(0, end));
    rest = rest.slice(end);
  });
  stream.on('end', () => {
    if (rest) use(`${rest}\n`);
  });
}
