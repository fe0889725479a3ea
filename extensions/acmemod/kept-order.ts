import type { Store } from 'ozoned/toolkit';
import { Failure, messageOf, parseFields } from './failure.js';

/** Giving up an order this seldom stays within Let's Encrypt's five certificates a week. */
const KEEP_MS = 36 * 3_600_000;

/** What it takes to carry on with an order. Times are in milliseconds since 1970. */
export interface Order {
  readonly url: string;
  /** A hash of the certificate that it replaces, the account and the profile. An order for another purpose is obsolete. */
  readonly purpose: string;
  readonly challenge: string;
  readonly key: string;
  readonly csr: string;
  readonly createdAt: number;
  /** When finalization was first asked for. From then on, a certificate may exist. */
  readonly finalizedAt?: number | undefined;
}

function parseOrder(text: string | undefined): Order | undefined {
  const { url, purpose, challenge, key, csr, createdAt, finalizedAt } = parseFields(text);
  if (typeof url !== 'string' || typeof purpose !== 'string' || typeof challenge !== 'string') return undefined;
  if (typeof key !== 'string' || typeof csr !== 'string' || typeof createdAt !== 'number') return undefined;
  return { url, purpose, challenge, key, csr, createdAt, finalizedAt: Number(finalizedAt) || undefined };
}

/** A name's unfinished order. It is kept in the store, for whoever next holds the name's lock. */
export class KeptOrder {
  readonly #store: Store;
  readonly #key: string;
  /** In case the store is emptied. */
  #own: Order | undefined;

  constructor(store: Store, key: string) {
    this.#store = store;
    this.#key = key;
  }

  async read(purpose: string): Promise<Order | undefined> {
    const order = parseOrder(await this.#store.get(this.#key)) ?? this.#own;
    return order?.purpose === purpose && Date.now() < order.createdAt + KEEP_MS ? order : undefined;
  }

  async write(order: Order): Promise<void> {
    this.#own = order;
    await this.#store.set(this.#key, JSON.stringify(order), { seconds: KEEP_MS / 1000 }).catch((error: unknown) => {
      throw new Failure(`the store cannot keep the order: ${messageOf(error)}`);
    });
  }

  async drop(): Promise<void> {
    this.#own = undefined;
    await this.#store.delete(this.#key);
  }
}
