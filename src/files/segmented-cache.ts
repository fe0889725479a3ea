import { LRUCache } from 'lru-cache';

/** Small, so that the values of a scan are garbage before V8 has moved them to its old generation. */
const PROBATION_SHARE = 1 / 16;

interface Options<Value> {
  readonly maxSize: number;
  sizeCalculation(value: Value, key: string): number;
  /** Whether a value has been unused for so long that any new one may take its place. */
  isCold(value: Value): boolean;
}

/**
 * An LRU cache, bounded by size, that a scan over many keys cannot flush.
 *
 * A new value is on probation in a small segment. It moves to the main one when it is promoted. If it is pushed out of
 * probation first, it moves there only where that costs no value which is still in use.
 */
export class SegmentedCache<Value extends object> {
  readonly #options: Options<Value>;
  readonly #probation: LRUCache<string, Value>;
  readonly #main: LRUCache<string, Value>;

  constructor(options: Options<Value>) {
    const { maxSize, sizeCalculation } = options;
    this.#options = options;
    this.#main = new LRUCache({ maxSize: maxSize * (1 - PROBATION_SHARE), sizeCalculation });
    this.#probation = new LRUCache({
      maxSize: maxSize * PROBATION_SHARE,
      sizeCalculation,
      dispose: (value, key, reason) => reason === 'evict' && this.#offer(key, value),
    });
  }

  get(key: string): Value | undefined {
    return this.#main.get(key) ?? this.#probation.get(key);
  }

  /** Also call it when a value's size has changed. */
  set(key: string, value: Value): void {
    const segment = this.#main.has(key) ? this.#main : this.#probation;
    segment.delete(key);
    segment.set(key, value);
  }

  promote(key: string): void {
    const value = this.#probation.peek(key);
    if (value && this.#probation.delete(key)) this.#main.set(key, value);
  }

  clear(): void {
    this.#probation.clear();
    this.#main.clear();
  }

  #offer(key: string, value: Value): void {
    const main = this.#main;
    const size = this.#options.sizeCalculation(value, key);
    while (main.calculatedSize + size > main.maxSize) {
      const [oldest] = main.rvalues();
      if (!oldest || !this.#options.isCold(oldest)) return;
      main.pop();
    }
    main.set(key, value);
  }
}
