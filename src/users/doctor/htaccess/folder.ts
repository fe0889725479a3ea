import type { Directive } from './parse.js';
import type { Tag } from './xml.js';

/** The order of the printed rules. An error page or a header must be set before a refusal that it is for. */
export const PHASES = ['settings', 'access', 'redirects', 'rewrites', 'not-found'] as const;
export type Phase = (typeof PHASES)[number];

/** A line in force, with the sections around it. */
export interface Line extends Directive {
  /** A `<Files>` or `<FilesMatch>`, and Apache's pattern for the names that it covers. */
  readonly files?: { readonly section: Directive; readonly pattern: string };
  readonly limit?: Directive;
}

/** A folder with an `.htaccess`, and its translation so far. */
export interface Folder {
  /** Below the published folder, escaped as in a URL's path. It is empty or ends in a slash. */
  readonly path: string;
  /** The path of the site, such as `/~ann/`. */
  readonly prefix: string;
  readonly lines: readonly Line[];
  add(phase: Phase, source: Directive, steps: readonly Tag[]): void;
  /** Names a line whose translation is missing or differs. */
  remark(source: Directive, why: string): void;
  /** Names a line without which the folder must stay closed. */
  close(source: Directive, why: string): void;
  /** Runs `translate`, and names the line if that refuses. */
  attempt<T>(source: Directive, guards: boolean, translate: () => T): T | undefined;
}

export const isBelow = (inner: Folder, outer: Folder): boolean => inner !== outer && inner.path.startsWith(outer.path);
