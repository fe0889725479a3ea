const SLOTS = 2048;
/** With two, requests at random over a large site would keep replacing entries, each at the price of a full collection. */
const OCCASIONS = 3;

/**
 * Decides which new keys may enter a full cache, so that a scan over many keys neither flushes it nor pays for passing
 * through it. It remembers a hash of the last keys that it has turned away, and admits those that keep coming back.
 */
export class Doorkeeper {
  readonly #hashes = new Int32Array(SLOTS);
  readonly #occasions = new Uint8ClampedArray(SLOTS);
  readonly #countedAt = new Float64Array(SLOTS);
  readonly #pause: number;

  /** A key that comes back within `pause` is still on the same occasion. */
  constructor(pause: number) {
    this.#pause = pause;
  }

  admits(key: string, now: number): boolean {
    // FNV-1a.
    let hash = 0x811c9dc5;
    for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
    const slot = (hash >>> 8) % SLOTS;
    const before = this.#hashes[slot] === hash ? (this.#occasions[slot] as number) : 0;
    if (before > 0 && now - (this.#countedAt[slot] as number) < this.#pause) return false;
    this.#hashes[slot] = hash;
    this.#occasions[slot] = before + 1;
    this.#countedAt[slot] = now;
    return before + 1 >= OCCASIONS;
  }
}
