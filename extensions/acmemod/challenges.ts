/** Sets up the answers to challenges. Those for HTTP and TLS go into the store, so that any worker can give them. */
import { createHash } from 'node:crypto';
import type { Logger, ServerContext } from 'ozoned';
import { type Certificate, type Store, storeOf } from 'ozoned/toolkit';
import { Failure, messageOf } from './failure.js';
import type { ChallengeType, DnsModule, Issuer } from './issuer.js';
import { x509 } from './x509.js';

export const HTTP_PREFIX = '/.well-known/acme-challenge/';
export const ALPN_PROTOCOL = 'acme-tls/1';
export const TOKEN = /^[\w-]{1,256}$/;

/** How long an answer outlasts a worker that dies before it can remove it. */
const ANSWER_SECONDS = 600;
const DNS_SET_SECONDS = 600;
const DNS_REMOVE_SECONDS = 60;

/** One attempt to get one certificate. */
export interface Job {
  readonly names: readonly string[];
  readonly issuer: Issuer;
  readonly store: Store;
  readonly signal: AbortSignal;
  readonly logger: Logger;
}

export interface Challenge {
  readonly type: ChallengeType;
  /** Without the `*.` of a wildcard. */
  readonly name: string;
  readonly token: string;
  readonly keyAuthorization: string;
}

const answerKey = (type: ChallengeType, id: string): string => `acme/${type}/${id}`;

const pending = (type: ChallengeType, id: string, context: ServerContext): Promise<string | undefined> =>
  storeOf(context)
    .get(answerKey(type, id))
    .catch(() => undefined);

export async function pendingResponse(token: string, context: ServerContext): Promise<string | undefined> {
  return TOKEN.test(token) ? pending('http-01', token, context) : undefined;
}

export async function pendingCertificate(name: string, context: ServerContext): Promise<Certificate | undefined> {
  const pem = await pending('tls-alpn-01', name, context);
  return pem === undefined ? undefined : { cert: pem, key: pem, protocol: ALPN_PROTOCOL };
}

/** Keeps the answer in place while `validate` runs. */
export async function withAnswer<T>(challenge: Challenge, job: Job, validate: () => Promise<T>): Promise<T> {
  const { type, name, token, keyAuthorization } = challenge;
  const hash = createHash('sha256').update(keyAuthorization).digest();
  if (type === 'dns-01') {
    const record = [`_acme-challenge.${name}`, hash.toString('base64url')] as const;
    try {
      await callDns(job.issuer.dns, 'set', record, job.signal);
      return await validate();
    } finally {
      await callDns(job.issuer.dns, 'remove', record).catch((error: unknown) => job.logger.warn(messageOf(error)));
    }
  }
  const key = answerKey(type, type === 'http-01' ? token : name);
  const answer = type === 'http-01' ? keyAuthorization : await x509('challengeCertificate', name, hash);
  await job.store.set(key, answer, { seconds: ANSWER_SECONDS });
  try {
    return await validate();
  } finally {
    await job.store.delete(key, answer).catch(() => {});
  }
}

async function callDns(
  dns: DnsModule | undefined,
  method: keyof DnsModule,
  [name, value]: readonly [string, string],
  signal?: AbortSignal,
): Promise<void> {
  const seconds = method === 'set' ? DNS_SET_SECONDS : DNS_REMOVE_SECONDS;
  const done = new AbortController();
  const givenUp = new Promise<never>((_, reject) => {
    const timer = setTimeout(reject, seconds * 1000, new Error(`it did not return within ${seconds} s`));
    done.signal.addEventListener('abort', () => clearTimeout(timer));
    signal?.addEventListener('abort', () => reject(signal.reason), { signal: done.signal });
  });
  try {
    signal?.throwIfAborted();
    await Promise.race([dns?.[method](name, value), givenUp]);
  } catch (error) {
    throw new Failure(`the "dns" module could not ${method} the TXT record ${name}: ${messageOf(error)}`, {
      isRefusal: true,
    });
  } finally {
    done.abort();
  }
}
