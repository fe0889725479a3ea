import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import type { Position } from '../../base/diagnostics/position.js';
import { ConfigError, codeOf, messageOf } from '../../base/diagnostics/problem.js';
import { compileTypeScript, type LocalSources, TYPESCRIPT } from './local-modules.js';

/** A place in a file, counted from 1. Without a column, the whole line is meant. */
interface Place {
  readonly path: string;
  readonly line: number;
  readonly column?: number | undefined;
  readonly length?: number;
}

/** How Node marks a syntax error: `FILE:LINE`, the line's text, and carets under it. */
const UNDERLINED = /^(.*):(\d+)\n.*\n([ \t]*)(\^*)\n/;

/**
 * Turns an error from importing `entry` into one for users, who are not shown the stack. If its place in the code is
 * known, the result is a `ConfigError` with that position, and so with an excerpt of the code.
 */
export function locateError(error: unknown, entry: string, sources: LocalSources): Error {
  const text = messageOf(error).replace(/\nRequire stack:.*/s, '');
  const [, path, line, column, message = text] = /^(\/.*?\.m?ts):(\d+):(\d+): (.*)/s.exec(text) ?? [];
  const fromSucrase = path !== undefined && error instanceof SyntaxError;
  const place = fromSucrase ? { path, line: Number(line), column: Number(column) } : findPlace(error, sources);
  if (!place) return new Error(text);
  return new ConfigError({
    message: fromSucrase ? message : text,
    position: toPosition(place, sources.get(place.path) ?? readFileSync(place.path, 'utf8')),
    hint: place.path === entry ? undefined : `This file was reached while loading ${entry}.`,
  });
}

function findPlace(error: unknown, sources: LocalSources): Place | undefined {
  if (!(error instanceof Error) || codeOf(error)?.includes('MODULE_NOT_FOUND')) return undefined;
  const stack = error.stack ?? '';
  const place =
    placeInStack(stack, sources) ?? (error instanceof SyntaxError ? placeOfSyntaxError(error, sources) : undefined);
  // Node saw TypeScript without its types, which keeps the lines but moves the columns.
  return place && TYPESCRIPT.test(place.path) ? { path: place.path, line: place.line } : place;
}

function placeInStack(stack: string, sources: LocalSources): Place | undefined {
  const sourceAt = (location = ''): string | undefined =>
    [...sources.keys()].find((one) => location.endsWith(one) || location.endsWith(pathToFileURL(one).href));
  const marked = sourceAt(UNDERLINED.exec(stack)?.[1]);
  if (marked) return underlinedPlace(marked, stack);
  for (const frame of stack.split('\n')) {
    const [, location, line, column] = /^(.*?):(\d+)(?::(\d+))?\)?$/.exec(frame) ?? [];
    const path = sourceAt(location);
    if (path) return { path, line: Number(line), column: column ? Number(column) : undefined };
  }
  return undefined;
}

function underlinedPlace(path: string, report: string): Place | undefined {
  const [, , line, indent = '', carets = ''] = UNDERLINED.exec(report) ?? [];
  return line ? { path, line: Number(line), column: indent.length + 1, length: carets.length } : undefined;
}

/**
 * Node prints the position of a module's syntax error only when the error ends the process. So this runs `node --check`
 * on each source, starting with the last one imported, which is the likeliest.
 */
function placeOfSyntaxError({ message }: SyntaxError, sources: LocalSources): Place | undefined {
  const env = { ...process.env, NODE_OPTIONS: '' };
  for (const [path, text] of [...sources].filter(([one]) => /\.m?[jt]s$/.test(one)).reverse()) {
    const input = TYPESCRIPT.test(path) ? tryCompile(path, text) : text;
    const { stderr } = spawnSync(process.execPath, ['--input-type=module', '--check'], {
      input,
      env,
      encoding: 'utf8',
    });
    if (!stderr?.includes(message)) continue;
    const line = /^\[stdin\]:(\d+)/.exec(stderr)?.[1];
    if (line) return underlinedPlace(path, stderr) ?? { path, line: Number(line) };
  }
  return undefined;
}

function tryCompile(path: string, text: string): string {
  try {
    return compileTypeScript(path, text);
  } catch {
    // That is another error than the one being located.
    return '';
  }
}

function toPosition({ path, line, column, length = 1 }: Place, written: string): Position {
  const text = written.replace(/\r\n?/g, '\n');
  const lines = text.split('\n');
  const start = lines.slice(0, line - 1).reduce((sum, one) => sum + one.length + 1, 0);
  const shown = lines[line - 1] ?? '';
  const source = { file: path, text };
  if (column !== undefined) return { source, offset: start + Math.min(column - 1, shown.length), length };
  return { source, offset: start + shown.length - shown.trimStart().length, length: shown.trim().length };
}
