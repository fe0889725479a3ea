/** A match, for expanding templates. Group 0 is the whole match; a group that took no part is empty. */
export interface Match {
  readonly text: string;
  readonly groups: readonly string[];
  /** Where each group starts in `text`. */
  readonly starts: readonly number[];
  /** A group, from an offset in it, as the client spelled it. URL templates prefer that. */
  spelled?(group: number, from?: number): string;
}

/** A Perl-style regular expression. In `test` and `match`, a percent escape also matches its character. */
export interface Pattern {
  readonly source: string;
  /** How many capturing groups it has. */
  readonly groups: number;
  /** Whether it runs in time linear in the length of the text. */
  readonly linear: boolean;
  /** If it has percent escapes: the pattern in which they match only themselves, for text that is no path or URL. */
  readonly verbatim?: Pattern;
  /**
   * In a user's file, patterns are compiled after the tags. A tag that matches within `create` must await this first,
   * or a slow pattern holds up the server. Rejects if the pattern is invalid.
   */
  ready?(): Promise<void>;
  /** Whether it matches the whole text. */
  test(text: string): boolean;
  /** Matches the whole text. */
  match(text: string): Match | undefined;
  /** Finds the first match that starts at `from` or later. */
  search(text: string, from?: number): Match | undefined;
}
