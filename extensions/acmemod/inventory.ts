import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ServerContext, StopReason } from 'ozoned';
import { type Certificate, Semaphore, storeOf } from 'ozoned/toolkit';
import { messageOf } from './failure.js';
import { type Issuer, LOCAL } from './issuer.js';
import { ensureRoot } from './local-authority.js';
import { ManagedCertificate, TOPIC } from './managed-certificate.js';

const CONCURRENT_ORDERS = 4;
/** How long a start or a stop waits for the store or another worker. */
const BRIEF_WAIT_MS = 5000;

/** The certificates of one server, by the names that its configuration gives. */
export class Inventory {
  readonly #issuers = new Map<string, Issuer>();
  /** By SNI name. A client that asks for an address sends none, so all addresses share the certificate of `''`. */
  readonly #managed = new Map<string, ManagedCertificate>();
  readonly #late: { names(): readonly string[]; issuer: Issuer }[] = [];

  get isConfigured(): boolean {
    return this.#issuers.size > 0 || this.#late.length > 0;
  }

  get all(): ManagedCertificate[] {
    return [...this.#managed.values()];
  }

  /** Returns false if the name already has another issuer. */
  add(name: string, issuer: Issuer): boolean {
    const earlier = this.#issuers.get(name) ?? issuer;
    this.#issuers.set(name, earlier);
    return earlier.fingerprint === issuer.fingerprint;
  }

  /** For names that are known only once all hosts are compiled. One that has an issuer by then keeps it. */
  addLater(names: () => readonly string[], issuer: Issuer): void {
    this.#late.push({ names, issuer });
  }

  has(name: string): boolean {
    return this.#issuers.has(name);
  }

  certificateFor(name: string): Certificate | undefined {
    return this.#managed.get(name)?.current ?? this.#managed.get(name.replace(/^[^.]+\./, '*.'))?.current;
  }

  /** Takes up what the files and the store hold. It contacts no authority. */
  async load(context: ServerContext): Promise<void> {
    for (const { names, issuer } of this.#late) for (const name of names()) this.add(name, issuer);
    const orders = new Semaphore(CONCURRENT_ORDERS);
    const addresses = [...this.#issuers.keys()].filter((name) => isIP(name)).sort();
    for (const [name, issuer] of this.#issuers) {
      const [key, names] = isIP(name) ? ['', addresses] : [name, [name]];
      this.#managed.set(key, new ManagedCertificate({ names, issuer, orders }, context));
    }
    await Promise.all(this.all.map((one) => one.load()));
    // The local authority answers at once, so even the first client can have its certificate.
    const local = this.all.filter(({ issuer }) => issuer.directory === LOCAL);
    if (!local[0]) return;
    await ensureRoot(local[0].issuer, storeOf(context)).catch((error: unknown) =>
      context.logger.warn(`the local authority has no root: ${messageOf(error)}`),
    );
    for (const one of local) one.start();
    await briefly(local.map(({ settled }) => settled));
  }

  start(context: ServerContext): void {
    if (!this.isConfigured) return;
    for (const one of this.all) one.start();
    const wakeAll = (): void => {
      for (const one of this.all) one.wake();
    };
    const wakeOne = (label: string): void => this.all.find((one) => one.label === label)?.wake();
    storeOf(context).replicas?.subscribe(TOPIC, wakeOne, wakeAll);
  }

  async retry(): Promise<void> {
    await Promise.all(this.all.map((one) => one.retry()));
  }

  /** Starts no more orders. A worker that is replaced completes its own, since its successors answer the challenges. */
  async finish(reason: StopReason): Promise<void> {
    const stopped = this.all.map((one) => one.finish());
    if (reason === 'replaced') await Promise.all(stopped);
    else await this.abort();
  }

  /** Gives up the orders in progress, and releases their locks. */
  abort(): Promise<void> {
    return briefly(this.all.map((one) => one.abort()));
  }
}

async function briefly(promises: Promise<void>[]): Promise<void> {
  const done = new AbortController();
  await Promise.race([Promise.all(promises), sleep(BRIEF_WAIT_MS, undefined, { signal: done.signal })]);
  done.abort();
}
