import { spawnSync } from 'node:child_process';
import { pathToFileURL } from 'node:url';
import { codeOf, messageOf } from '../diagnostics/problem.js';
import type { LocalSources } from './local-modules.js';

/** The error of an import, with the place in a local file at its front. Its stack, which has that, is not shown. */
export function placeError(error: unknown, sources: LocalSources): Error {
  const message = messageOf(error).replace(/\nRequire stack:.*/s, '');
  const stack = error instanceof Error && !codeOf(error)?.includes('MODULE_NOT_FOUND') ? (error.stack ?? '') : '';
  const place =
    placeInStack(stack, sources) ?? (error instanceof SyntaxError ? placeOfSyntaxError(sources) : undefined);
  return new Error(place ? `${place}: ${message}` : message);
}

function placeInStack(stack: string, sources: LocalSources): string | undefined {
  for (const frame of stack.split('\n')) {
    const [, location = '', numbers] = /^(.*?)(:\d+(?::\d+)?)\)?$/.exec(frame) ?? [];
    const path = [...sources.keys()].find(
      (one) => location.endsWith(one) || location.endsWith(pathToFileURL(one).href),
    );
    if (path) return path + numbers;
  }
  return undefined;
}

/** Node tells where a module's syntax error is only when that ends the process. The latest file is the likeliest. */
function placeOfSyntaxError(sources: LocalSources): string | undefined {
  for (const [path, input] of [...sources].filter(([one]) => /\.m?js$/.test(one)).reverse()) {
    const { stderr } = spawnSync(process.execPath, ['--input-type=module', '--check'], { input, encoding: 'utf8' });
    const [, line, indent = ''] = /^\[stdin\]:(\d+)\n.*\n(\s*?)[\^\n]/.exec(stderr ?? '') ?? [];
    if (line) return `${path}:${line}:${indent.length + 1}`;
  }
  return undefined;
}
