/**
 * State that workers, generations and replicas share. Keys and values are text. Each method rejects, within a second or
 * so, if the store cannot be reached.
 */
export interface Store {
  get(key: string): Promise<string | undefined>;
  /** Returns whether it was set. With `ifAbsent` and `seconds`, it takes a lock. */
  set(
    key: string,
    value: string,
    options?: { readonly seconds?: number; readonly ifAbsent?: boolean },
  ): Promise<boolean>;
  /** With `expected`, only if the key still has that value. */
  delete(key: string, expected?: string): Promise<void>;
  /** Present if other machines share the store. One machine's workers talk through `context.broadcast` instead. */
  readonly replicas?: Replicas | undefined;
}

/** What a store offers for acting as one with other machines. */
export interface Replicas {
  /**
   * Takes a token from a bucket that holds `tokens` and refills in `seconds`. Returns 0, or how many milliseconds it will
   * be until there is one.
   */
  take(key: string, tokens: number, seconds: number): Promise<number>;
  /** Sends a message to every worker of every replica, this one too. */
  publish(topic: string, message: string): Promise<void>;
  /** `onGap` is called when messages may have been missed, after an outage of this subscriber or of any publisher. */
  subscribe(topic: string, onMessage: (message: string) => void, onGap?: () => void): void;
}

declare module './server-context.js' {
  interface Provisions {
    /** Each gives its store, or `undefined` if it is not configured. `storeOf` uses the last. */
    stores: (context: ServerContext) => Store | undefined;
  }
}
