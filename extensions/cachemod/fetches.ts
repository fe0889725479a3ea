import type { Key } from './key.js';

/** After this long, others stop waiting for a response and fetch their own. */
const MAX_WAIT_MS = 10_000;

/** One request's attempt to get a response that may be stored. */
export interface Fetch {
  /** False once it has ended or its URL has been invalidated. Its response may then be stale, and is not stored. */
  readonly isWanted: () => boolean;
  /** Resolves to `true` if waiters should look again and may wait for a new leader, `false` if each should fetch. */
  readonly done: Promise<boolean>;
  /** Resolves at `end`, which may be long after the waiters have given up. */
  readonly ended: Promise<void>;
  end(tryAgain: boolean): void;
}

/** Single-flight, like nginx's `proxy_cache_lock`: the first fetch for a key leads, and later requests wait for it. */
export class Fetches {
  readonly #wanted = new Map<string, Set<Fetch>>();
  readonly #leaders = new Map<string, Fetch>();

  leader(key: Key): Fetch | undefined {
    return this.#leaders.get(nameOf(key));
  }

  begin(key: Key): Fetch {
    const name = nameOf(key);
    const wanted = this.#wanted.get(key.url) ?? new Set();
    let resolve = (_: boolean): void => {};
    let resolveEnded = (): void => {};
    const release = (tryAgain: boolean): void => {
      clearTimeout(timer);
      if (this.#leaders.get(name) === fetch) this.#leaders.delete(name);
      resolve(tryAgain);
    };
    const timer = setTimeout(release, MAX_WAIT_MS, false);
    const fetch: Fetch = {
      isWanted: () => wanted.has(fetch),
      done: new Promise((settle) => {
        resolve = settle;
      }),
      ended: new Promise((settle) => {
        resolveEnded = settle;
      }),
      end: (tryAgain) => {
        if (wanted.delete(fetch) && wanted.size === 0) this.#wanted.delete(key.url);
        release(tryAgain);
        resolveEnded();
      },
    };
    this.#wanted.set(key.url, wanted.add(fetch));
    if (!this.#leaders.has(name)) this.#leaders.set(name, fetch);
    return fetch;
  }

  /** Invalidates the fetches in flight for a URL, or for all URLs. */
  drop(url?: string): void {
    for (const one of url === undefined ? this.#wanted.keys() : [url]) {
      for (const fetch of this.#wanted.get(one) ?? []) fetch.end(true);
    }
  }
}

const nameOf = ({ url, secondaryKey }: Key): string => secondaryKey + url;
