import { dirname, isAbsolute, join, resolve } from 'node:path';
import { pathToFileName } from '../paths/path.js';
import type { Place } from '../paths/place.js';
import { type Awaitable, allOf, andThen } from '../timing/awaitable.js';
import type { Match } from './pattern.js';
import {
  countParentSegments,
  parseTemplate,
  REQUEST_VALUE,
  type TemplateOptions,
  withPlaceholders,
} from './template-parts.js';

export interface FileTemplate {
  readonly source: string;
  /**
   * The file that the template names. Its `base` is the home directory or the folder written before the first group.
   * Returns `undefined` if the user is unknown, or if captured text is no file name or would climb with `..`.
   *
   * @param from The folder that a relative template starts at, by default the working directory.
   */
  expand(match?: Match, from?: string): Awaitable<Place | undefined>;
}

export function fileTemplate(source: string, options: TemplateOptions): FileTemplate {
  const { homeDirectory } = options;
  const parts = parseTemplate(source, options);
  const [value] = REQUEST_VALUE.exec(source) ?? [];
  if (value) {
    const message = `${value} is plain text here: a request's values are never put into a file name`;
    options.warn?.({ message, hint: 'Use a group of the pattern, or a <host> for each name.' });
  }
  const parentSegments = countParentSegments(withPlaceholders(parts));
  if (options.untrusted && (isAbsolute(source) || parentSegments > 0)) {
    throw new Error(`a user's file can only name paths inside the site's folder, without "..", not "${source}"`);
  }
  const [first = ''] = parts;
  const fixed = typeof first === 'string' ? first.slice(0, first.lastIndexOf('/') + 1) : '';
  const workingDirectory = resolve();

  function place(pieces: readonly (string | undefined)[], from: string): Place | undefined {
    if (pieces.includes(undefined)) return undefined;
    const name = pieces.join('');
    if (name.includes('..') && countParentSegments(name) > parentSegments) return undefined;
    // Only the template's author decides that a path is absolute.
    const start = typeof first === 'object' || isAbsolute(fixed) ? '/' : from;
    const path = join(start, name);
    const base = typeof first === 'object' ? resolve(pieces[0] ?? '/') : resolve(start, fixed);
    const asWritten = typeof first !== 'object' && from === workingDirectory && fixed !== `${base}/`;
    const spelling = asWritten ? { folder: `${base}/`, written: fixed } : undefined;
    return { path, base: path === base ? dirname(base) : base, ...(spelling && { spelling }) };
  }

  return {
    source,
    expand(match, from = workingDirectory) {
      const text = (part: string | number): string | undefined =>
        typeof part === 'string' ? part : pathToFileName(match?.groups[part] ?? '');
      const pieces = parts.map((part) =>
        typeof part === 'object' ? homeDirectory(part.user.map((piece) => text(piece) ?? '/').join('')) : text(part),
      );
      return andThen(allOf(pieces), (all) => place(all, from));
    },
  };
}
