/** A configuration file as text, with line ends reduced to `\n`. */
export interface Source {
  readonly file: string;
  readonly text: string;
}

/** A range in a source. Lines and columns are computed only when they are shown. */
export interface Position {
  readonly source: Source;
  readonly offset: number;
  readonly length: number;
}

const lineStarts = new WeakMap<Source, number[]>();

/** The line and column of a position, both counted from 1. */
export function locate({ source, offset }: Position): { line: number; column: number } {
  let starts = lineStarts.get(source);
  if (!starts) {
    starts = [0, ...Array.from(source.text.matchAll(/\n/g), ({ index }) => index + 1)];
    lineStarts.set(source, starts);
  }
  const index = starts.findLastIndex((start) => start <= offset);
  return { line: index + 1, column: offset - (starts[index] ?? 0) + 1 };
}

/** `file:line:column`. */
export function formatPosition(position: Position): string {
  const { line, column } = locate(position);
  return `${position.source.file}:${line}:${column}`;
}
