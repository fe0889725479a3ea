/**
 * The signed requests of ACME (RFC 8555).
 *
 * It is written over jose because acme-client, the usual library, has had no release since July 2024 and sends everything
 * through one global axios instance, which cannot trust a `ca` for one directory alone.
 */
import { createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto';
import { calculateJwkThumbprint, type FlattenedJWS, FlattenedSign, type JWK, type JWSHeaderParameters } from 'jose';
import { Failure, fieldsOf, isRefusal } from './failure.js';
import { type AcmeResponse, type Connection, failureOf, readDirectory, send, urlOf, withRetries } from './transport.js';

const NONCE_TRIES = 10;

/** One account's conversation with one authority. */
export class AcmeClient {
  readonly #connection: Connection;
  readonly #key: KeyObject;
  readonly #jwk: JWK;
  #directory: Record<string, unknown> = {};
  #account: string | undefined;
  #nonce: string | undefined;

  constructor(connection: Connection, accountKey: string) {
    this.#connection = connection;
    this.#key = createPrivateKey(accountKey);
    this.#jwk = createPublicKey(this.#key).export({ format: 'jwk' }) as JWK;
  }

  async keyAuthorization(token: string): Promise<string> {
    return `${token}.${await calculateJwkThumbprint(this.#jwk)}`;
  }

  /** Reads the directory, and returns the state of the key's account. */
  async findAccount(): Promise<'valid' | 'missing' | 'deactivated'> {
    this.#directory = await withRetries(this.#connection.signal, () => readDirectory(this.#connection));
    try {
      const advice = 'If the authority has closed the account, ask it why. Another "email" gets another account.';
      const { fields } = await this.#signIn({ onlyReturnExisting: true }, advice);
      return fields.status === 'deactivated' ? 'deactivated' : 'valid';
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      if (error.details.type === 'accountDoesNotExist') return 'missing';
      // RFC 8555 gives this no type of its own.
      if (error.details.type === 'unauthorized' && /deactivated/i.test(error.message)) return 'deactivated';
      throw error;
    }
  }

  async createAccount(): Promise<void> {
    const { email, binding } = this.#connection.issuer;
    const url = urlOf(this.#directory.newAccount);
    const externalAccountBinding =
      binding && (await sign(this.#jwk, { alg: 'HS256', kid: binding.kid, url }, binding.key));
    await this.#signIn(
      { termsOfServiceAgreed: true, contact: [`mailto:${email}`], externalAccountBinding },
      binding && 'Check "eab-kid" and "eab-key-file".',
    );
  }

  /** `replaces` is the ID, by RFC 9773, of the certificate that is being renewed. */
  async createOrder(names: readonly string[], replaces?: string): Promise<AcmeResponse> {
    const { profile } = this.#connection.issuer;
    const offered = Object.keys(fieldsOf(fieldsOf(this.#directory.meta).profiles));
    // An authority that knows nothing of profiles would ignore the field.
    if (profile !== undefined && !offered.includes(profile)) {
      const advice = offered.length > 0 ? `Set "profile" to one of ${JSON.stringify(offered)}.` : 'Remove "profile".';
      throw new Failure(`the authority does not offer the profile "${profile}". ${advice}`, { isRefusal: true });
    }
    const identifiers = names.map((value) => ({ type: 'dns', value }));
    try {
      return await this.post(this.#directory.newOrder, { identifiers, profile, replaces });
    } catch (error) {
      // The certificate may belong to another account, or an abandoned order may have replaced it.
      const isPassable = error instanceof Failure && (error.details.status === 404 || isRefusal(error));
      if (replaces && isPassable && error.details.status !== 429) return this.createOrder(names);
      throw error;
    }
  }

  /** Without a payload, this is a POST-as-GET. `advice` goes into the error if the authority refuses. */
  post(target: unknown, payload?: object, advice?: string): Promise<AcmeResponse> {
    return withRetries(this.#connection.signal, () => this.#postOnce(urlOf(target), payload, advice));
  }

  async #postOnce(url: string, payload?: object, advice?: string): Promise<AcmeResponse> {
    const identity = this.#account ? { kid: this.#account } : { jwk: this.#jwk };
    for (let tries = 1; ; tries++) {
      const body = await sign(payload, { alg: 'ES256', nonce: await this.#takeNonce(), url, ...identity }, this.#key);
      const answer = await this.#send('POST', url, JSON.stringify(body));
      if (answer.status < 300) return answer;
      const failure = failureOf(answer, advice);
      // The authority has just named this account, so the answer is from a replica that lags.
      if (this.#account && failure.details.type === 'accountDoesNotExist') {
        throw new Failure(failure.message, { isTransient: true });
      }
      if (failure.details.type !== 'badNonce' || tries === NONCE_TRIES) throw failure;
    }
  }

  async #signIn(payload: object, advice?: string): Promise<AcmeResponse> {
    const answer = await this.post(this.#directory.newAccount, payload, advice);
    if (answer.fields.status !== 'deactivated') this.#account = urlOf(answer.headers.location);
    return answer;
  }

  async #takeNonce(): Promise<string> {
    const answer = this.#nonce ? undefined : await this.#send('HEAD', urlOf(this.#directory.newNonce));
    const nonce = this.#nonce;
    this.#nonce = undefined;
    if (nonce) return nonce;
    throw answer && answer.status >= 400 ? failureOf(answer) : new Failure('the authority gave no nonce');
  }

  async #send(method: string, url: string, body?: string): Promise<AcmeResponse> {
    const answer = await send(this.#connection, method, url, body);
    const nonce = answer.headers['replay-nonce'];
    if (typeof nonce === 'string') this.#nonce = nonce;
    return answer;
  }
}

function sign(
  payload: object | undefined,
  header: JWSHeaderParameters,
  key: KeyObject | Buffer,
): Promise<FlattenedJWS> {
  return new FlattenedSign(Buffer.from(payload ? JSON.stringify(payload) : '')).setProtectedHeader(header).sign(key);
}
