import { createHash } from 'node:crypto';
import type { Logger, Request } from 'ozoned';
import type { Address } from './outgoing.js';

export const STRATEGIES = ['round-robin', 'least-connections', 'client-hash'] as const;
export type Strategy = (typeof STRATEGIES)[number];

/** How long an upstream is left out after a request to it has failed. */
const PENALTY_MS = 10_000;

/** One upstream, and what this worker knows of it. */
export class Upstream {
  readonly address: Address;
  /** Requests that it is working on. */
  active = 0;
  readonly #logger: Logger | undefined;
  #outUntil = 0;

  /** With `logger`, each change of its state is logged. */
  constructor(address: Address, logger?: Logger) {
    this.address = address;
    this.#logger = logger;
  }

  get isUp(): boolean {
    return this.#outUntil === 0 || performance.now() >= this.#outUntil;
  }

  /** Leaves it out for a while, or with `Infinity` until `markUp`. */
  markDown(why: string, milliseconds = PENALTY_MS): void {
    if (this.#outUntil === 0) this.#logger?.warn(`the upstream ${this.address.label} is down: ${why}`);
    this.#outUntil = Math.max(this.#outUntil, performance.now() + milliseconds);
  }

  /** A request that succeeds does not overrule a failed health check. */
  markUp(byHealthCheck = false): void {
    if (this.#outUntil === 0 || (this.#outUntil === Number.POSITIVE_INFINITY && !byHealthCheck)) return;
    this.#logger?.warn(`the upstream ${this.address.label} is up again`);
    this.#outUntil = 0;
  }
}

/** Makes the function that lists the upstreams in the order in which a request should try them. */
export function balancer(
  upstreams: readonly Upstream[],
  strategy: Strategy,
): (request: Request) => readonly Upstream[] {
  if (upstreams.length === 1) return () => upstreams;
  let turn = 0;

  function rank(up: Upstream[], { remoteAddress }: Request): Upstream[] {
    if (strategy === 'client-hash') {
      // Rendezvous hashing: when an upstream goes, only its own clients move.
      const score = ({ address }: Upstream): number =>
        createHash('sha1').update(`${remoteAddress} ${address.label}`).digest().readUInt32BE();
      const scored = up.map((upstream) => ({ upstream, score: score(upstream) }));
      return scored.sort((a, b) => b.score - a.score).map(({ upstream }) => upstream);
    }
    const first = turn++ % (up.length || 1);
    const rotated = [...up.slice(first), ...up.slice(0, first)];
    return strategy === 'least-connections' ? rotated.sort((a, b) => a.active - b.active) : rotated;
  }

  return (request) => {
    const up = upstreams.filter(({ isUp }) => isUp);
    // Those that are down come last: trying one is better than failing.
    return [...rank(up, request), ...upstreams.filter((upstream) => !up.includes(upstream))];
  };
}
