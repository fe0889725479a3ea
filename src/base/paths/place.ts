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

/** The folder below which names are checked: the base, or the root for a path that is not below it. No final slash. */
export function startOf({ path, base }: Place): string {
  return base !== '/' && path.startsWith(base) && (path[base.length] ?? '/') === '/' ? base : '';
}

export function splitPlace(place: Place): { start: string; names: string[] } {
  const start = startOf(place);
  return { start, names: place.path.slice(start.length).split('/').filter(Boolean) };
}
