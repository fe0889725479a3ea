import { sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { requirePackage } from '../../base/require.js';

/** The text of each local file that extensions have imported, by path. */
export type LocalSources = ReadonlyMap<string, string>;

/** Receives `[path]` for each local path that is tried, and `[path, text]` for each local file that is loaded. */
export type Report = (report: [path: string, text?: string]) => void;

export const TYPESCRIPT = /\.m?ts$/;

/** Prefixes a request to resolve a package's name from a given folder. */
export const PACKAGE_SCHEME = 'ozoned-package:';

/** The running server's own API, which an extension in any folder can import by these names. */
export const ENTRY_POINTS: ReadonlyMap<string, URL> = new Map([
  ['ozoned', new URL('../../index.js', import.meta.url)],
  ['ozoned/toolkit', new URL('../../toolkit.js', import.meta.url)],
]);

const OWN_CODE = fileURLToPath(new URL('../../../', import.meta.url));

/** Whether a file is the administrator's own, as opposed to an installed package's or the server's. */
export function isLocal(path: string): boolean {
  return !path.includes(`${sep}node_modules${sep}`) && !path.startsWith(OWN_CODE);
}

/** Removes the types and keeps every line where it is. A syntax error names its file, line and column. */
export function compileTypeScript(path: string, text: string): string {
  const { transform } = requirePackage<typeof import('sucrase')>('sucrase');
  try {
    return transform(text, { transforms: ['typescript'], disableESTransforms: true }).code;
  } catch (error) {
    const [, message = String(error), place = '1:1'] = /^\w*Error: (.*) \((\d+:\d+)\)$/.exec(String(error)) ?? [];
    throw new SyntaxError(`${path}:${place}: ${message}`);
  }
}
