import { isIP } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ServerContext } from 'ozoned';
import { type Semaphore, type Store, storeOf } from 'ozoned/toolkit';
import { type BackOff, nextBackOff, parseBackOff, secondsToKeep } from './back-off.js';
import { type Bundle, newest, parseBundle } from './bundle.js';
import { Failure, messageOf } from './failure.js';
import { digest, type Issuer, LOCAL } from './issuer.js';
import { KeptOrder } from './kept-order.js';
import { issueLocally } from './local-authority.js';
import { LOCK_POLL_MS, withLock } from './lock.js';
import { readPem, storeKey, writePem } from './pem-files.js';
import { RenewalInfo } from './renewal-info.js';

/** A message here is a certificate's label, and asks every replica to compare its copy with the store's. */
export const TOPIC = 'acme';

const SYNC_MS = 60_000;
const STORE_RETRY_MS = 2000;
const REFILL_MS = 1000;
const HOUR = 3_600_000;
/** A file's name has at most 255 bytes. */
const MAX_FILE_STEM = 240;

interface Subject {
  /** One DNS name, or any number of addresses. */
  readonly names: readonly string[];
  readonly issuer: Issuer;
  /** Limits the orders that this worker has in progress. */
  readonly orders: Semaphore;
}

const formatTime = (time: number): string => new Date(time).toISOString().replace(/\.\d+Z$/, 'Z');

/** Keeps one certificate the same in memory, in its file and in the store, and orders another when it is due. */
export class ManagedCertificate {
  readonly label: string;
  readonly issuer: Issuer;
  /** Resolves once there is a valid certificate, or none is to be expected soon. */
  readonly settled: Promise<void>;
  current: Bundle | undefined;
  readonly #subject: Subject;
  readonly #context: ServerContext;
  readonly #store: Store;
  readonly #path: string;
  readonly #keys: { readonly certificate: string; readonly lock: string; readonly backOff: string };
  readonly #keptOrder: KeptOrder;
  readonly #renewalInfo: RenewalInfo;
  readonly #aborter = new AbortController();
  readonly #finisher = new AbortController();
  /** The lasting troubles that have been logged, so that each is logged only once. */
  readonly #troubles = new Set<string>();
  #backOff: BackOff | undefined;
  /** The tries in a row that the store has prevented while an order was due. */
  #blocked: { readonly count: number; readonly cause: string } | undefined;
  #nextReminder = 0;
  #alarm = new AbortController();
  #settle = (): void => {};
  #running: Promise<void> | undefined;

  constructor(subject: Subject, context: ServerContext) {
    const { names, issuer } = subject;
    const [name = ''] = names;
    const isHashed = isIP(name) !== 0 || name.length > MAX_FILE_STEM;
    const stem = isHashed ? `_${digest(names)}` : name.replace('*', '_');
    this.label = names.join(' ');
    this.issuer = issuer;
    this.settled = new Promise((resolve) => {
      this.#settle = resolve;
    });
    this.#subject = subject;
    this.#context = context;
    this.#store = storeOf(context);
    this.#path = join(issuer.folder, 'certificates', `${stem}.pem`);
    this.#keys = {
      certificate: storeKey(issuer, 'certificates', stem),
      // A name and its wildcard share a lock, since they share a TXT record's name.
      lock: storeKey(issuer, 'locks', stem.replace(/^_\./, '')),
      backOff: storeKey(issuer, 'back-off', stem, issuer.fingerprint),
    };
    this.#keptOrder = new KeptOrder(this.#store, storeKey(issuer, 'orders', stem));
    const connection = { issuer, signal: this.#finisher.signal };
    this.#renewalInfo = new RenewalInfo(connection, this.#store, storeKey(issuer, 'renewal-info', stem));
  }

  get failures(): number {
    return (this.#backOff?.failures ?? 0) + (this.#blocked?.count ?? 0);
  }

  get #isFinishing(): boolean {
    return this.#finisher.signal.aborted;
  }

  get #renewAt(): number {
    return this.current ? this.#renewalInfo.renewAt(this.current) : 0;
  }

  /** A line for `ozoned status`. */
  describe(): string {
    const { current } = this;
    const verb = current && current.notAfter < Date.now() ? 'EXPIRED' : 'expires';
    const parts = [current ? `${verb} ${formatTime(current.notAfter)}` : 'none yet'];
    if (this.#blocked) parts.push(this.#blocked.cause);
    else if (this.#backOff) parts.push(`next try ${formatTime(this.#backOff.until)}, after: ${this.#backOff.cause}`);
    else if (current) parts.push(`renewal ${formatTime(this.#renewAt)}`);
    return `certificate ${this.label}: ${parts.join(', ')}`;
  }

  async load(): Promise<void> {
    await this.#sync().catch((error: unknown) => this.#reportStore(error));
  }

  start(): void {
    this.#running ??= this.#run();
  }

  wake(): void {
    this.#alarm.abort();
  }

  /** Ends the back-off, and asks for renewal information again. */
  async retry(): Promise<void> {
    await this.#store.delete(this.#keys.backOff);
    await this.#renewalInfo.expire();
    this.#backOff = undefined;
    this.wake();
  }

  /** Resolves when the order in progress, if any, has ended. */
  async finish(): Promise<void> {
    this.#finisher.abort();
    this.wake();
    await this.#running;
  }

  abort(): Promise<void> {
    this.#aborter.abort();
    return this.finish();
  }

  async #run(): Promise<void> {
    while (!this.#isFinishing) {
      this.#alarm = new AbortController();
      let wait = STORE_RETRY_MS;
      try {
        wait = await this.#maintain();
        this.#troubles.delete('store');
        this.#blocked = undefined;
      } catch (error) {
        this.#reportStore(error);
        const blocked = { count: (this.#blocked?.count ?? 0) + 1, cause: `the store fails: ${messageOf(error)}` };
        this.#blocked = this.#renewAt <= Date.now() ? blocked : undefined;
      }
      this.#remind();
      if (wait > LOCK_POLL_MS || (this.current?.notAfter ?? 0) > Date.now()) this.#settle();
      await sleep(Math.min(wait, SYNC_MS), undefined, { signal: this.#alarm.signal }).catch(() => {});
    }
  }

  /** Authorities send no mail before a certificate expires, so an overdue renewal is an error every day. */
  #remind(): void {
    const { current } = this;
    const now = Date.now();
    if (this.#renewAt > now) this.#nextReminder = 0;
    if (!current || this.#renewAt > now || this.#nextReminder > now || this.#isFinishing) return;
    const cause = (this.#blocked ?? this.#backOff)?.cause;
    // Another worker may be renewing it right now.
    if (cause === undefined) return;
    this.#nextReminder = now + 24 * HOUR;
    const expiry = `${current.notAfter < now ? 'EXPIRED' : 'expires'} ${formatTime(current.notAfter)}`;
    this.#context.logger.error(
      `the renewal of the certificate for ${this.label} is overdue, and it ${expiry}: ${cause}`,
    );
  }

  /** Returns how many milliseconds there is nothing to do. Rejects only if the store does. */
  async #maintain(): Promise<number> {
    await this.#sync();
    if (this.current && this.#renewalInfo.isStale(this.current))
      await this.#subject.orders.run(() => this.#askWhenToRenew());
    const wait = await this.#timeToOrder();
    if (wait > 0) return wait;
    const wasMine = await this.#subject.orders.run(async () => {
      if (this.#isFinishing) return false;
      return withLock(this.#store, this.#keys.lock, async () => {
        await this.#askReplicas();
        // Another worker may have ordered since the last look.
        await this.#sync();
        await this.#askWhenToRenew();
        if ((await this.#timeToOrder()) <= 0) await this.#order();
      });
    });
    return wasMine ? 0 : LOCK_POLL_MS;
  }

  async #askWhenToRenew(): Promise<void> {
    if (!this.current) return;
    const wasDue = this.#renewAt <= Date.now();
    const explanation = await this.#renewalInfo.update(this.current);
    if (wasDue || this.#renewAt > Date.now()) return;
    const reason = explanation ? `: see ${explanation}` : '';
    this.#context.logger.warn(`the authority asks for the certificate for ${this.label} to be renewed now${reason}`);
  }

  async #timeToOrder(): Promise<number> {
    const renewAt = this.#renewAt;
    if (renewAt > Date.now()) this.#backOff = undefined;
    else {
      const stored = parseBackOff(await this.#store.get(this.#keys.backOff));
      // The record in memory counts too, in case the store has lost it or never got it.
      if (stored && stored.until >= (this.#backOff?.until ?? 0)) this.#backOff = stored;
    }
    return Math.max(renewAt, this.#backOff?.until ?? 0) - Date.now();
  }

  /** A new replica may find the store emptied. The others then get a moment to refill it from their files. */
  async #askReplicas(): Promise<void> {
    const { replicas } = this.#store;
    if (!replicas || this.current) return;
    await replicas.publish(TOPIC, this.label);
    await sleep(REFILL_MS);
  }

  async #order(): Promise<void> {
    const { logger } = this.#context;
    const { signal } = this.#aborter;
    const before = this.current;
    try {
      const issued = this.#accept(await this.#issue());
      this.current = newest([this.current, issued]);
      // Without this, a wrong clock would cause one order after another.
      if (this.current !== issued || issued.renewAt <= Date.now()) {
        const dates = `${formatTime(issued.notBefore)} to ${formatTime(issued.notAfter)}`;
        const message = `the new certificate, valid from ${dates}, is already due for renewal. Check the clock.`;
        throw new Failure(message, { isRefusal: true });
      }
      // Nor may an authority cause that, by asking for every certificate to be renewed at once.
      if (before) {
        await this.#syncFile();
        await this.#renewalInfo.update(issued);
        if (this.#renewAt <= Date.now()) {
          throw new Failure('the authority already asks for the new certificate to be renewed', { isRefusal: true });
        }
      }
      logger.info(`got a certificate for ${this.label} that expires ${formatTime(issued.notAfter)}`);
      this.#backOff = undefined;
    } catch (error) {
      if (signal.aborted) return;
      this.#backOff = nextBackOff(this.#backOff, error);
      const held = this.current ? ` The present one expires ${formatTime(this.current.notAfter)}.` : '';
      const cause = this.#backOff.cause.replace(/\.?$/, '.');
      const nextTry = `The next try is at ${formatTime(this.#backOff.until)}.`;
      logger.error(`cannot get a certificate for ${this.label}: ${cause}${held} ${nextTry}`);
    }
    const backOff = this.#backOff;
    await this.#sync();
    if (this.current !== before) await this.#keptOrder.drop();
    if (backOff)
      await this.#store.set(this.#keys.backOff, JSON.stringify(backOff), { seconds: secondsToKeep(backOff) });
    else await this.#store.delete(this.#keys.backOff);
  }

  async #issue(): Promise<string> {
    const { issuer, current } = this;
    const { logger } = this.#context;
    const job = { names: this.#subject.names, issuer, store: this.#store, signal: this.#aborter.signal, logger };
    if (issuer.directory === LOCAL) return issueLocally(job);
    const { issue } = await import('./order.js');
    const purpose = digest([current?.pem, issuer.email, issuer.binding?.kid, issuer.profile]);
    return issue(job, { kept: this.#keptOrder, purpose, replaces: current && this.#renewalInfo.idOf(current) });
  }

  #accept(pem: string): Bundle {
    try {
      return parseBundle(pem, this.#subject.names);
    } catch (error) {
      throw new Failure(`what the authority sent is unusable: ${messageOf(error)}`, { isRefusal: true });
    }
  }

  /** Puts the newest of the three copies in all three places. The file is done first, so a store that is down loses nothing. */
  async #sync(): Promise<void> {
    await this.#syncFile();
    const stored = await this.#store.get(this.#keys.certificate);
    if (this.#consider(stored, `the store's ${this.#keys.certificate}`)) await this.#syncFile();
    if (this.current && this.current.pem !== stored) {
      await this.#store.set(this.#keys.certificate, this.current.pem, { ifAbsent: stored === undefined });
    }
  }

  async #syncFile(): Promise<void> {
    try {
      const filed = await readPem(this.#path);
      this.#consider(filed, this.#path);
      if (this.current && this.current.pem !== filed) await writePem(this.#path, this.current.pem);
      this.#troubles.delete('file');
    } catch (error) {
      this.#report('file', messageOf(error));
    }
  }

  /** Takes up a copy if it is sound and newer, and returns whether it was. */
  #consider(pem: string | undefined, place: string): boolean {
    const before = this.current;
    if (pem === undefined || pem === before?.pem) return false;
    try {
      this.current = newest([before, parseBundle(pem, this.#subject.names)]);
    } catch (error) {
      this.#report(place, `${place} is damaged and will be replaced: ${messageOf(error)}`);
    }
    return this.current !== before;
  }

  #reportStore(error: unknown): void {
    this.#report('store', `no certificate can be ordered for ${this.label} until the store works: ${messageOf(error)}`);
  }

  #report(trouble: string, message: string): void {
    if (!this.#troubles.has(trouble)) this.#context.logger.warn(message);
    this.#troubles.add(trouble);
  }
}
