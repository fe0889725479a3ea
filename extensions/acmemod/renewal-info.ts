/** ACME Renewal Information (RFC 9773): the authority's word on when to renew a certificate. */
import type { Store } from 'ozoned/toolkit';
import type { Bundle } from './bundle.js';
import { fieldsOf, parseFields } from './failure.js';
import { digest, LOCAL } from './issuer.js';
import { type Connection, readDirectory, retryAt, send, urlOf } from './transport.js';
import { x509 } from './x509.js';

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const CHECK = { soonest: MINUTE, afterFailure: HOUR, usual: 6 * HOUR, latest: 24 * HOUR };
/** The share of its lifetime that a certificate has left for retries, however late the authority's window is. */
const RESERVE = 1 / 10;

/** Times are in milliseconds since 1970. */
interface Advice {
  /** A hash of the certificate that it is about. */
  readonly subject: string;
  readonly checkAt: number;
  /** Set if the authority offers renewal information. */
  readonly id?: string | undefined;
  readonly renewAt?: number | undefined;
  readonly explanation?: string | undefined;
}

const textOf = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);

function parseAdvice(text: string | undefined): Advice | undefined {
  const { subject, checkAt, id, renewAt, explanation } = parseFields(text);
  if (typeof subject !== 'string' || typeof checkAt !== 'number') return undefined;
  return { subject, checkAt, id: textOf(id), renewAt: Number(renewAt) || undefined, explanation: textOf(explanation) };
}

/** The advice for one name. It is shared through the store, so that workers and reloads do not each ask again. */
export class RenewalInfo {
  readonly #connection: Connection;
  readonly #store: Store;
  readonly #key: string;
  #advice: Advice | undefined;

  constructor(connection: Connection, store: Store, key: string) {
    this.#connection = connection;
    this.#store = store;
    this.#key = key;
  }

  renewAt(bundle: Bundle): number {
    return this.#about(bundle)?.renewAt ?? bundle.renewAt;
  }

  idOf(bundle: Bundle): string | undefined {
    return this.#about(bundle)?.id;
  }

  isStale(bundle: Bundle): boolean {
    // The RFC forbids asking about a certificate that has expired.
    if (this.#connection.issuer.directory === LOCAL || bundle.notAfter <= Date.now()) return false;
    return (this.#about(bundle)?.checkAt ?? 0) <= Date.now();
  }

  async expire(): Promise<void> {
    await this.#store.delete(this.#key);
    if (this.#advice) this.#advice = { ...this.#advice, checkAt: 0 };
  }

  /** Renews stale advice, and returns the URL of the authority's explanation, if any. Never rejects. */
  async update(bundle: Bundle): Promise<string | undefined> {
    if (this.isStale(bundle)) {
      const stored = parseAdvice(await this.#store.get(this.#key).catch(() => undefined));
      if (stored?.subject === digest(bundle.cert)) this.#advice = stored;
    }
    if (this.isStale(bundle)) {
      const news = await this.#ask(bundle).catch(() => ({ checkAt: Date.now() + CHECK.afterFailure }));
      if (this.#connection.signal.aborted) return undefined;
      this.#advice = { ...this.#about(bundle), subject: digest(bundle.cert), ...news };
      const seconds = Math.max(1, Math.ceil((bundle.notAfter - Date.now()) / 1000));
      await this.#store.set(this.#key, JSON.stringify(this.#advice), { seconds }).catch(() => {});
    }
    return this.#about(bundle)?.explanation;
  }

  #about(bundle: Bundle): Advice | undefined {
    return this.#advice?.subject === digest(bundle.cert) ? this.#advice : undefined;
  }

  async #ask(bundle: Bundle): Promise<Omit<Advice, 'subject'>> {
    const { renewalInfo } = await readDirectory(this.#connection);
    const id = renewalInfo ? (this.idOf(bundle) ?? (await x509('renewalId', bundle.cert))) : undefined;
    if (!id) return { id, checkAt: Date.now() + CHECK.usual };
    const answer = await send(this.#connection, 'GET', `${urlOf(renewalInfo).replace(/\/$/, '')}/${id}`);
    const window = fieldsOf(answer.fields.suggestedWindow);
    const start = Date.parse(String(window.start));
    const end = Date.parse(String(window.end));
    // A window around the whole lifetime, as test authorities give for short certificates, says nothing.
    const isSound = answer.status === 200 && start < end && (start > bundle.notBefore || end < bundle.notAfter);
    const now = Date.now();
    const asked = retryAt(answer) ?? now + (isSound ? CHECK.usual : CHECK.afterFailure);
    const checkAt = Math.min(Math.max(asked, now + CHECK.soonest), now + CHECK.latest);
    if (!isSound) return { id, checkAt };
    const latest = bundle.notAfter - (bundle.notAfter - bundle.notBefore) * RESERVE;
    const renewAt = Math.floor(Math.min(start + (end - start) * bundle.random, latest));
    const explanation = /^https?:\/\/[!-~]{1,500}$/.exec(String(answer.fields.explanationURL))?.[0];
    return { id, checkAt, renewAt, explanation };
  }
}
