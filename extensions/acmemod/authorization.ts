/** Proves to the authority that this server controls a name. */
import { type Job, TOKEN, withAnswer } from './challenges.js';
import type { AcmeClient } from './client.js';
import { describeProblem, fieldsOf, isRefusal } from './failure.js';
import type { ChallengeType } from './issuer.js';
import { POLL_SECONDS, Poll } from './poll.js';
import type { AcmeResponse } from './transport.js';

/** Some authorities leave a failed validation pending, to try it again (RFC 8555, 8.2). They get this long to do so. */
const REVALIDATION_MS = 5000;

const ADVICE: Record<ChallengeType, string> = {
  'http-01': "The name's A and AAAA records must lead to this server, with port 80 open.",
  'tls-alpn-01':
    "The name's A and AAAA records must lead to this server, with port 443 open and no proxy that ends TLS.",
  'dns-01': 'set() of the "dns" module must not return before all name servers of the zone have the record.',
};

export interface Session extends Job {
  readonly client: AcmeClient;
}

const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

const challengeOf = ({ fields }: AcmeResponse, type: ChallengeType): Record<string, unknown> =>
  listOf(fields.challenges)
    .map(fieldsOf)
    .find((one) => one.type === type) ?? {};

/** Returns why the authority would not validate the name, or `undefined` if it has. */
export async function authorize(
  order: AcmeResponse,
  type: ChallengeType,
  session: Session,
): Promise<string | undefined> {
  const { client, names } = session;
  // The name comes from the configuration, not from the authority's answer.
  const name = (names[0] ?? '').replace(/^\*\./, '');
  for (const url of listOf(order.fields.authorizations)) {
    const authorization = await client.post(url);
    if (authorization.fields.status === 'valid') continue;
    const { token, url: challengeUrl, status, error } = challengeOf(authorization, type);
    if (typeof token !== 'string' || !TOKEN.test(token)) {
      return `the authority does not offer ${type} for this name. Choose another "challenge", or set "dns".`;
    }
    const challenge = { type, name, token, keyAuthorization: await client.keyAuthorization(token) };
    const refusal = await withAnswer(challenge, session, async () => {
      let rejection: unknown;
      if (status === 'pending' || error) {
        await client.post(challengeUrl, {}).catch((failure: unknown) => {
          if (!isRefusal(failure)) throw failure;
          rejection = failure;
        });
      }
      return awaitValidation({ url, type, rejection }, session);
    });
    if (refusal) return refusal;
  }
  return undefined;
}

/**
 * `rejection` is the authority's refusal to begin. It counts only if the challenge stays pending, since a request that is
 * repeated after a lost reply is refused too.
 */
async function awaitValidation(
  { url, type, rejection }: { url: unknown; type: ChallengeType; rejection: unknown },
  { client, signal }: Session,
): Promise<string | undefined> {
  const poll = new Poll(signal);
  for (;;) {
    const answer = await client.post(url);
    if (answer.fields.status === 'valid') return undefined;
    const { status, error } = challengeOf(answer, type);
    const isRejected = rejection !== undefined && status === 'pending';
    if (error || isRejected) poll.endWithin(REVALIDATION_MS);
    const isPending = answer.fields.status === 'pending';
    if (isPending && (await poll.wait(answer))) continue;
    if (isRejected && !error) throw rejection;
    if (isPending && !error) return `the authority has left ${type} pending for ${POLL_SECONDS} s. ${ADVICE[type]}`;
    return `${type} failed: ${describeProblem(error, ADVICE[type]).text}`;
  }
}
