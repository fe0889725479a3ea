import type { Awaitable } from '../base/timing/awaitable.js';

/**
 * The error log that a site's owner reads. Each text names the `file` that it is about, and is dropped unless that lies
 * in the owner's home: the same steps also run the administrator's scripts and read the administrator's files.
 */
export interface SiteLog {
  /** Logs a text at once, such as a script's standard error. */
  error(file: string, text: string): void;
  /** Gives a reason, which is logged if the request ends with 403, or with 500 or above. */
  reason(file: string, text: string): void;
}

/** Whose logs a request goes to. */
export interface LogOwner {
  /** The name of their folder. It has no slash, and does not start with a dot. */
  readonly name: string;
  /** The account that may read it. Without one, nothing is logged. */
  readonly uid: Awaitable<number | undefined>;
  readonly home: string;
}
