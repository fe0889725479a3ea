/**
 * The transport of ACME (RFC 8555): signed requests, nonces and errors.
 *
 * It is written over jose because acme-client, the usual library, has had no release since July 2024 and sends everything
 * through one global axios instance, which cannot trust a `ca` for one directory alone.
 */
import { createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { request } from 'node:https';
import { calculateJwkThumbprint, type FlattenedJWS, FlattenedSign, type JWK, type JWSHeaderParameters } from 'jose';
import { describeProblem, Failure, fieldsOf, messageOf } from './failure.js';
import type { Issuer } from './issuer.js';

const TIMEOUT_MS = 30_000;
const MAX_RESPONSE_BYTES = 2 ** 20;
const NONCE_TRIES = 10;

export interface AcmeResponse {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly text: string;
  /** The members of a JSON body. */
  readonly fields: Record<string, unknown>;
}

/** The time that `Retry-After` gives, in milliseconds since 1970. */
export function retryAt({ headers }: AcmeResponse): number | undefined {
  const text = headers['retry-after'] ?? '';
  return (/^\d+$/.test(text) ? Date.now() + Number(text) * 1000 : Date.parse(text)) || undefined;
}

/** One account's conversation with one authority. */
export class AcmeClient {
  readonly #issuer: Issuer;
  readonly #signal: AbortSignal;
  readonly #key: KeyObject;
  readonly #jwk: JWK;
  #directory: Record<string, unknown> = {};
  #account: string | undefined;
  #nonce: string | undefined;

  constructor(issuer: Issuer, accountKey: string, signal: AbortSignal) {
    this.#issuer = issuer;
    this.#signal = signal;
    this.#key = createPrivateKey(accountKey);
    this.#jwk = createPublicKey(this.#key).export({ format: 'jwk' }) as JWK;
  }

  async keyAuthorization(token: string): Promise<string> {
    return `${token}.${await calculateJwkThumbprint(this.#jwk)}`;
  }

  /** Reads the directory, and returns whether the key has an account. */
  async findAccount(): Promise<boolean> {
    const { directory } = this.#issuer;
    const answer = await this.#send('GET', directory);
    if (answer.status >= 500 || answer.status === 429) throw failureOf(answer);
    if (typeof answer.fields.newOrder !== 'string') {
      throw new Failure(`${directory} answered ${answer.status}, and not with an ACME directory. Correct "directory".`);
    }
    this.#directory = answer.fields;
    try {
      await this.#signIn({ onlyReturnExisting: true });
      return true;
    } catch (error) {
      if (error instanceof Failure && error.details.type === 'accountDoesNotExist') return false;
      throw error;
    }
  }

  async createAccount(): Promise<void> {
    const { email, binding } = this.#issuer;
    const url = urlOf(this.#directory.newAccount);
    const externalAccountBinding =
      binding && (await sign(this.#jwk, { alg: 'HS256', kid: binding.kid, url }, binding.key));
    await this.#signIn(
      { termsOfServiceAgreed: true, contact: [`mailto:${email}`], externalAccountBinding },
      binding && 'Check "eab-kid" and "eab-key-file".',
    );
  }

  createOrder(names: readonly string[]): Promise<AcmeResponse> {
    return this.post(this.#directory.newOrder, { identifiers: names.map((value) => ({ type: 'dns', value })) });
  }

  /** Without a payload, this is a POST-as-GET. `advice` goes into the error if the authority refuses. */
  async post(target: unknown, payload?: object, advice?: string): Promise<AcmeResponse> {
    const url = urlOf(target);
    const identity = this.#account ? { kid: this.#account } : { jwk: this.#jwk };
    for (let tries = 1; ; tries++) {
      const body = await sign(payload, { alg: 'ES256', nonce: await this.#takeNonce(), url, ...identity }, this.#key);
      const answer = await this.#send('POST', url, JSON.stringify(body));
      if (answer.status < 300) return answer;
      const failure = failureOf(answer, advice);
      if (failure.details.type !== 'badNonce' || tries === NONCE_TRIES) throw failure;
    }
  }

  async #signIn(payload: object, advice?: string): Promise<void> {
    this.#account = urlOf((await this.post(this.#directory.newAccount, payload, advice)).headers.location);
  }

  async #takeNonce(): Promise<string> {
    const answer = this.#nonce ? undefined : await this.#send('HEAD', urlOf(this.#directory.newNonce));
    const nonce = this.#nonce;
    this.#nonce = undefined;
    if (nonce) return nonce;
    throw answer && answer.status >= 400 ? failureOf(answer) : new Failure('the authority gave no nonce');
  }

  async #send(method: string, url: string, body?: string): Promise<AcmeResponse> {
    const headers = { 'user-agent': 'ozoned', ...(body && { 'content-type': 'application/jose+json' }) };
    const outgoing = request(url, { method, headers, ca: this.#issuer.ca, agent: false, signal: this.#signal });
    let failure: unknown;
    const timer = setTimeout(() => outgoing.destroy(new Error(`no answer in ${TIMEOUT_MS / 1000} s`)), TIMEOUT_MS);
    outgoing.on('error', (error) => {
      failure ??= error;
    });
    try {
      const [response] = (await once(outgoing.end(body), 'response')) as [IncomingMessage];
      const text = await readText(response);
      const nonce = response.headers['replay-nonce'];
      if (typeof nonce === 'string') this.#nonce = nonce;
      return { status: response.statusCode ?? 0, headers: response.headers, text, fields: parseFields(text) };
    } catch (error) {
      throw unreachable(url, failure ?? error);
    } finally {
      clearTimeout(timer);
    }
  }
}

function sign(
  payload: object | undefined,
  header: JWSHeaderParameters,
  key: KeyObject | Buffer,
): Promise<FlattenedJWS> {
  return new FlattenedSign(Buffer.from(payload ? JSON.stringify(payload) : '')).setProtectedHeader(header).sign(key);
}

function urlOf(value: unknown): string {
  if (typeof value === 'string' && value.startsWith('https://') && URL.canParse(value)) return value;
  throw new Failure('the authority left out a URL, or gave one that is not https://');
}

async function readText(response: IncomingMessage): Promise<string> {
  let text = '';
  for await (const chunk of response.setEncoding('utf8')) {
    text += chunk;
    if (text.length > MAX_RESPONSE_BYTES) throw new Error('its answer is too long');
  }
  return text;
}

function parseFields(text: string): Record<string, unknown> {
  try {
    return fieldsOf(JSON.parse(text));
  } catch {
    return {};
  }
}

function failureOf(answer: AcmeResponse, advice?: string): Failure {
  const isDown = answer.status >= 500;
  const { type, text } = describeProblem(answer.fields, isDown ? 'The fault is on its side.' : advice);
  const details = { type, isRefusal: !isDown && type !== 'badNonce', retryAt: retryAt(answer) };
  return new Failure(`the authority answered ${answer.status}: ${text}`, details);
}

function unreachable(url: string, error: unknown): Failure {
  const isUntrusted = /CERT|UNABLE_TO_VERIFY/.test((error as NodeJS.ErrnoException).code ?? '');
  const advice = isUntrusted
    ? 'If it is a private authority, name its root certificate in "ca".'
    : 'Check "directory", and that this machine may connect to it.';
  return new Failure(`cannot reach ${new URL(url).origin}: ${messageOf(error)}. ${advice}`);
}
