/** Tells whether a rule covers a file, given the file's whole path. */
export type FileRule = ((path: string) => boolean) & {
  /** Decides instead for a path that symbolic links lead to, from the path `asked`. */
  readonly behindLink?: (target: string, asked: string) => boolean;
};

/** A value that depends on the file. The last rule that matches wins. */
export interface ByFile {
  readonly default: string;
  readonly rules: readonly { readonly matches: FileRule; readonly value: string }[];
}

export type SymlinkPolicy = 'never' | 'ownermatch' | 'always';

/** What the configuration has set at the point that a request has reached. */
export interface Settings {
  readonly listDirectories: boolean;
  readonly followSymlinks: SymlinkPolicy;
  readonly defaultIndex: readonly string[];
  /** Files that answer 404. */
  readonly hidden: readonly FileRule[];
  /** Files that answer 403. */
  readonly forbidden: readonly FileRule[];
  /** Files that hold rules or passwords: hidden under every name that links give them. */
  readonly secrets: readonly ReadonlySet<string>[];
  /** Unless it is `configured`, a default of `utf-8` is announced only for the files that are in UTF-8. */
  readonly charset: ByFile & { readonly configured?: boolean | undefined };
  readonly contentType: ByFile;
  /** Content types by lower-case file extension, from `<mimefile>`. They come before the built-in table. */
  readonly mimeTypes: ReadonlyMap<string, string>;
  readonly uploadDir: string | undefined;
  readonly maxUploadFileSize: number;
  readonly maxRequestBodySize?: number;
  /** The host's `<clientca>`, in PEM. */
  readonly clientCa?: string | undefined;
  /** What the filters of the enclosing sites and host may append to an entity tag. */
  readonly etagSuffixes?: readonly string[] | undefined;
  /** Under `<usedefaulthostname/>`, the origins to write instead of the one that the client named. */
  readonly origins: { readonly http: string; readonly https: string } | undefined;
}

export const DEFAULT_SETTINGS: Settings = {
  listDirectories: false,
  followSymlinks: 'ownermatch',
  defaultIndex: ['index.html'],
  hidden: [],
  forbidden: [],
  secrets: [],
  charset: { default: 'utf-8', rules: [] },
  contentType: { default: 'application/octet-stream', rules: [] },
  mimeTypes: new Map(),
  uploadDir: undefined,
  maxUploadFileSize: Number.POSITIVE_INFINITY,
  origins: undefined,
};

export type SettingsChange = (settings: Settings) => Settings;

/**
 * Makes a function that applies `change` to settings. It runs once for each settings object, not once per request.
 *
 * @example
 * const listed = changeSettings(() => ({ listDirectories: true }));
 * const handle = (request) => continueWith(request.with({ settings: listed(request.settings) }));
 */
export function changeSettings(change: (settings: Settings) => Partial<Settings>): SettingsChange {
  const results = new WeakMap<Settings, Settings>();
  // Most steps only ever see one, and two variables are quicker to reach than a map.
  let first: Settings | undefined;
  let firstResult: Settings;
  return (settings) => {
    if (settings === first) return firstResult;
    let result = results.get(settings);
    if (!result) {
      result = { ...settings, ...change(settings) };
      if (first) results.set(settings, result);
      else [first, firstResult] = [settings, result];
    }
    return result;
  };
}
