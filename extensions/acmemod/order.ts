/** Takes one ACME order from the account to the certificate. */
import { createPrivateKey, generateKeyPairSync } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Job, TOKEN, withAnswer } from './challenges.js';
import { AcmeClient, type AcmeResponse, retryAt } from './client.js';
import { describeProblem, Failure, fieldsOf } from './failure.js';
import { type ChallengeType, digest } from './issuer.js';
import { LOCK_POLL_MS, withLock } from './lock.js';
import { sharedKey, storeKey } from './pem-files.js';
import { x509 } from './x509.js';

const FIRST_POLL_MS = 100;
const LONGEST_POLL_MS = 5000;
const POLL_SECONDS = 300;

const ADVICE: Record<ChallengeType, string> = {
  'http-01': "The name's A and AAAA records must lead to this server, with port 80 open.",
  'tls-alpn-01':
    "The name's A and AAAA records must lead to this server, with port 443 open and no proxy that ends TLS.",
  'dns-01': 'set() of the "dns" module must not return before all name servers of the zone have the record.',
};

interface Session extends Job {
  readonly client: AcmeClient;
}

/** Returns a new key and its certificate chain, in PEM. */
export async function issue(job: Job): Promise<string> {
  const session = { ...job, client: await signIn(job) };
  const refusals: string[] = [];
  for (const type of job.issuer.challenges) {
    try {
      // A failed challenge makes its order invalid, so each type needs an order of its own.
      const order = await session.client.createOrder(job.names);
      const refusal = await authorize(order, type, session);
      if (!refusal) return await finalize(order, session);
      refusals.push(refusal);
    } catch (error) {
      if (refusals.length === 0 || !(error instanceof Failure)) throw error;
      throw new Failure([...refusals, `Then ${error.message}`].join(' '), { ...error.details, isRefusal: true });
    }
  }
  throw new Failure(refusals.join(' '), { isRefusal: true });
}

async function createKey(): Promise<string> {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  return privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
}

async function signIn({ issuer, store, signal }: Job): Promise<AcmeClient> {
  const name = `accounts/${digest([issuer.email, issuer.binding?.kid])}`;
  const key = await sharedKey({ issuer, name, store }, { create: createKey, check: createPrivateKey });
  const client = new AcmeClient(issuer, key, signal);
  if (await client.findAccount()) return client;
  // The orders for several names begin together, and an external binding may be good for one use only.
  const register = async (): Promise<void> => {
    if (!(await client.findAccount())) await client.createAccount();
  };
  while (!(await withLock(store, storeKey(issuer, 'locks', name), register))) {
    await sleep(LOCK_POLL_MS, undefined, { signal });
  }
  return client;
}

const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

/** Returns why the authority would not validate the name, or `undefined` if it has. */
async function authorize(order: AcmeResponse, type: ChallengeType, session: Session): Promise<string | undefined> {
  const { client, names } = session;
  const challengeOf = ({ fields }: AcmeResponse): Record<string, unknown> | undefined =>
    listOf(fields.challenges)
      .map(fieldsOf)
      .find((one) => one.type === type);
  // The name comes from the configuration, not from the authority's answer.
  const name = (names[0] ?? '').replace(/^\*\./, '');
  for (const url of listOf(order.fields.authorizations)) {
    const authorization = await client.post(url);
    if (authorization.fields.status === 'valid') continue;
    const { token, url: challengeUrl, status } = challengeOf(authorization) ?? {};
    if (typeof token !== 'string' || !TOKEN.test(token)) {
      return `the authority does not offer ${type} for this name. Choose another "challenge", or set "dns".`;
    }
    const challenge = { type, name, token, keyAuthorization: await client.keyAuthorization(token) };
    const result = await withAnswer(challenge, session, async () => {
      if (status === 'pending') await client.post(challengeUrl, {});
      return poll(url, 'pending', session);
    });
    if (result.fields.status !== 'valid') {
      return `${type} failed: ${describeProblem(challengeOf(result)?.error, ADVICE[type]).text}`;
    }
  }
  return undefined;
}

async function finalize(order: AcmeResponse, session: Session): Promise<string> {
  const { client, names } = session;
  const { key, csr } = await x509('createRequest', names);
  await poll(order.headers.location, 'pending', session);
  await client.post(order.fields.finalize, { csr });
  const { fields } = await poll(order.headers.location, 'processing', session);
  if (fields.status !== 'valid') {
    throw new Failure(`the authority refused the order: ${describeProblem(fields.error).text}`, { isRefusal: true });
  }
  return key + (await client.post(fields.certificate)).text;
}

/** Reads a resource until it has left a status. */
async function poll(url: unknown, status: string, { client, signal }: Session): Promise<AcmeResponse> {
  const deadline = Date.now() + POLL_SECONDS * 1000;
  for (let wait = FIRST_POLL_MS; Date.now() < deadline; wait = Math.min(2 * wait, LONGEST_POLL_MS)) {
    const answer = await client.post(url);
    if (answer.fields.status !== status) return answer;
    const asked = Math.min(retryAt(answer) ?? 0, deadline - LONGEST_POLL_MS) - Date.now();
    await sleep(Math.max(wait, asked), undefined, { signal });
  }
  throw new Failure(`the authority has left the order ${status} for ${POLL_SECONDS} s`);
}
