import { spawnSync } from 'node:child_process';
import { pathToFileURL } from 'node:url';
import { codeOf, messageOf } from '../diagnostics/problem.js';
import type { LocalSources } from './local-modules.js';

/** Prefixes an import error's message with its position in a local file, since users are not shown the stack. */
export function locateError(error: unknown, sources: LocalSources): Error {
  const message = messageOf(error).replace(/\nRequire stack:.*/s, '');
  const stack = error instanceof Error && !codeOf(error)?.includes('MODULE_NOT_FOUND') ? (error.stack ?? '') : '';
  const place =
    positionInStack(stack, sources) ?? (error instanceof SyntaxError ? positionOfSyntaxError(sources) : undefined);
  return new Error(place ? `${place}: ${message}` : message);
}

function positionInStack(stack: string, sources: LocalSources): string | undefined {
  for (const frame of stack.split('\n')) {
    const [, location = '', numbers] = /^(.*?)(:\d+(?::\d+)?)\)?$/.exec(frame) ?? [];
    const path = [...sources.keys()].find(
      (one) => location.endsWith(one) || location.endsWith(pathToFileURL(one).href),
    );
    if (path) return path + numbers;
  }
  return undefined;
}

/**
 * Node prints the position of a module's syntax error only when the error ends the process. So this runs `node --check`
 * on each source, starting with the last one imported, which is the likeliest.
 */
function positionOfSyntaxError(sources: LocalSources): string | undefined {
  for (const [path, input] of [...sources].filter(([one]) => /\.m?js$/.test(one)).reverse()) {
    const { stderr } = spawnSync(process.execPath, ['--input-type=module', '--check'], { input, encoding: 'utf8' });
    const [, line, indent = ''] = /^\[stdin\]:(\d+)\n.*\n(\s*?)[\^\n]/.exec(stderr ?? '') ?? [];
    if (line) return `${path}:${line}:${indent.length + 1}`;
  }
  return undefined;
}
