import { createHash } from 'node:crypto';
import type { Context, Logger, Request } from 'ozoned';
import type { Address } from './outgoing.js';

export const STRATEGIES = ['round-robin', 'least-connections', 'client-hash'] as const;
export type Strategy = (typeof STRATEGIES)[number];

/** How long an upstream is left out after a request to it has failed. */
const PENALTY_MS = 10_000;

/** One upstream, and what this worker knows of it. */
export class Upstream {
  readonly address: Address;
  /** Its share of the requests, relative to the others'. */
  readonly weight: number;
  /** Requests that it is working on. */
  active = 0;
  readonly #logger: Logger | undefined;
  #outUntil = 0;

  /** With `logger`, each change of its state is logged. */
  constructor(address: Address, logger?: Logger, weight = 1) {
    this.address = address;
    this.weight = weight;
    this.#logger = logger;
  }

  get isUp(): boolean {
    return this.#outUntil === 0 || performance.now() >= this.#outUntil;
  }

  /** Leaves it out for a while, or with `Infinity` until `markUp`. Without `why`, nothing is logged. */
  markDown(why: string | undefined, milliseconds = PENALTY_MS): void {
    if (why !== undefined && this.#outUntil === 0)
      this.#logger?.warn(`the upstream ${this.address.label} is down: ${why}`);
    this.#outUntil = Math.max(this.#outUntil, performance.now() + milliseconds);
  }

  /** A request that succeeds does not overrule a failed health check. */
  markUp(byHealthCheck = false): void {
    if (this.#outUntil === 0 || (this.#outUntil === Number.POSITIVE_INFINITY && !byHealthCheck)) return;
    this.#logger?.warn(`the upstream ${this.address.label} is up again`);
    this.#outUntil = 0;
  }
}

/** Reads the `weights` attribute, for `count` upstreams. */
export function readWeights(text: string, count: number, context: Context): number[] {
  const blame = {
    attribute: 'weights',
    hint: 'Write one number for each upstream, as in to="a:80 b:80" weights="3 1".',
  };
  const words = text.split(/[\s,]+/).filter(Boolean);
  const invalid = words.find((word) => !/^[1-9]\d{0,5}$/.test(word));
  if (invalid) context.fail(`a weight is a whole number from 1 to 999999, not "${invalid}"`, blame);
  if (words.length !== count) context.fail(`"weights" lists ${words.length}, but "to" lists ${count}`, blame);
  return words.map(Number);
}

/** Makes the function that lists the upstreams in the order in which a request should try them. */
export function balancer(
  upstreams: readonly Upstream[],
  strategy: Strategy,
): (request: Request) => readonly Upstream[] {
  if (upstreams.length === 1) return () => upstreams;
  const credits = new Map<Upstream, number>();

  /** Smooth weighted round-robin: each earns its weight, and the richest pays for the turn. So 2 and 1 give a, b, a. */
  function takeTurn(candidates: readonly Upstream[]): Upstream {
    const creditOf = (upstream: Upstream): number => credits.get(upstream) ?? 0;
    for (const one of candidates) credits.set(one, creditOf(one) + one.weight);
    const richest = candidates.reduce((best, one) => (creditOf(one) > creditOf(best) ? one : best));
    credits.set(richest, creditOf(richest) - candidates.reduce((sum, { weight }) => sum + weight, 0));
    return richest;
  }

  function rank(up: Upstream[], { remoteAddress }: Request): Upstream[] {
    if (up.length < 2) return up;
    if (strategy === 'client-hash') {
      const scored = up.map((upstream) => ({ upstream, score: rendezvousScore(upstream, remoteAddress) }));
      return scored.sort((a, b) => b.score - a.score).map(({ upstream }) => upstream);
    }
    if (strategy === 'round-robin') {
      const first = up.indexOf(takeTurn(up));
      return [...up.slice(first), ...up.slice(0, first)];
    }
    const least = Math.min(...up.map(load));
    const first = takeTurn(up.filter((one) => load(one) === least));
    return [first, ...up.filter((one) => one !== first).sort((a, b) => load(a) - load(b))];
  }

  return (request) => {
    const up = upstreams.filter(({ isUp }) => isUp);
    // Those that are down come last: trying one is better than failing.
    return [...rank(up, request), ...upstreams.filter((upstream) => !up.includes(upstream))];
  };
}

const load = ({ active, weight }: Upstream): number => active / weight;

/** Weighted rendezvous hashing: the highest score wins, and when an upstream goes, only its own clients move. */
function rendezvousScore({ address, weight }: Upstream, client: string): number {
  const hash = createHash('sha1').update(`${client} ${address.label}`).digest().readUInt32BE();
  return -weight / Math.log((hash + 0.5) / 2 ** 32);
}
