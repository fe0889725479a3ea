/** A path to look up, and the trusted folder from which the symbolic link policy applies. */
export interface Place {
  /** Absolute and without `..`. A final slash asks for a directory. */
  readonly path: string;
  /** A trusted folder above `path`. Every component below it is subject to the link policy. */
  readonly base: string;
  /** Also applies `<hidefile>` and `<forbidfile>` to where links lead, for folders that others can write. */
  readonly untrusted?: boolean;
  /** A folder above `path`, and how the configuration writes it, both with a final slash. File rules see both names. */
  readonly spelling?: { readonly folder: string; readonly written: string } | undefined;
}

/** The base to start from and the names below it. A path that is not below its base is checked from the root. */
export function splitPlace({ path, base }: Place): { start: string; names: string[] } {
  const inside = base !== '/' && (path === base || path.startsWith(`${base}/`));
  const start = inside ? base : '';
  return { start, names: path.slice(start.length).split('/').filter(Boolean) };
}
