/**
 * Takes one ACME order from the account to the certificate.
 *
 * Authorities ration certificates, so the order and its key are kept before one can be issued. Each step follows from the
 * status that the authority reports, so a later try, in any worker, carries on where this one stopped.
 */
import { signIn } from './account.js';
import { authorize, type Session } from './authorization.js';
import type { Job } from './challenges.js';
import { describeProblem, Failure, isRefusal } from './failure.js';
import type { ChallengeType } from './issuer.js';
import type { KeptOrder, Order } from './kept-order.js';
import { POLL_SECONDS, Poll } from './poll.js';
import { type AcmeResponse, urlOf } from './transport.js';
import { x509 } from './x509.js';

/** How long after finalization a 404 for the order is still put down to lag. */
const LONGEST_LAG_MS = 5 * 60_000;

interface Plan {
  readonly kept: KeptOrder;
  readonly purpose: string;
  /** The ID, by RFC 9773, of the present certificate. */
  readonly replaces: string | undefined;
}

type Attempt = Session & Plan;

/** An order, and the authority's last word on it. */
interface Progress {
  readonly order: Order;
  readonly state: AcmeResponse;
}

/** Returns a new key and its certificate chain, in PEM. */
export async function issue(job: Job, plan: Plan): Promise<string> {
  const attempt = { ...job, ...plan, client: await signIn(job) };
  const { challenges } = job.issuer;
  let progress = await resume(attempt);
  const first = progress ? (challenges as readonly string[]).indexOf(progress.order.challenge) : 0;
  const refusals: string[] = [];
  // The types before that of a kept order come last: they have failed once, but may have been mended since.
  for (const type of first > 0 ? [...challenges.slice(first), ...challenges.slice(0, first)] : challenges) {
    try {
      // A failed challenge makes its order invalid, so each type needs an order of its own.
      progress ??= await place(type, attempt);
      const { state } = progress;
      const refusal = state.fields.status === 'pending' && (await authorize(state, type, attempt));
      if (!refusal) return await collect(progress.order, attempt);
      refusals.push(refusal);
      progress = undefined;
      await plan.kept.drop();
    } catch (error) {
      if (refusals.length === 0 || !(error instanceof Failure)) throw error;
      // Without an order to carry on with, the next try would repeat the failed validation.
      const details = { ...error.details, isRefusal: isRefusal(error) || !progress };
      throw new Failure([...refusals, `Then ${error.message}`].join(' '), details);
    }
  }
  throw new Failure(refusals.join(' '), { isRefusal: true });
}

/** The kept order, unless nothing can come of it. */
async function resume({ kept, purpose, client }: Attempt): Promise<Progress | undefined> {
  const order = await kept.read(purpose);
  if (!order) return undefined;
  try {
    const state = await client.post(order.url);
    if (state.fields.status !== 'invalid') return { order, state };
  } catch (error) {
    const status = error instanceof Failure ? error.details.status : undefined;
    const isLost = status === 404 && Date.now() > (order.finalizedAt ?? 0) + LONGEST_LAG_MS;
    if (!isLost && (!isRefusal(error) || status === 429)) throw error;
  }
  await kept.drop();
  return undefined;
}

async function place(challenge: ChallengeType, { client, names, kept, purpose, replaces }: Attempt): Promise<Progress> {
  const request = await x509('createRequest', names);
  const state = await client.createOrder(names, replaces);
  const order = { url: urlOf(state.headers.location), purpose, challenge, ...request, createdAt: Date.now() };
  await kept.write(order);
  return { order, state };
}

/** Finalizes an authorized order, if that is still to do, and downloads its certificate. */
async function collect(order: Order, attempt: Attempt): Promise<string> {
  const { client, kept, signal } = attempt;
  const poll = new Poll(signal);
  const finalized = { ...order, finalizedAt: order.finalizedAt ?? Date.now() };
  // Once it is set, `ready` is the stale word of a replica that lags.
  let isAccepted = false;
  for (;;) {
    let state = await client.post(order.url);
    if (state.fields.status === 'ready' && !isAccepted) {
      await kept.write(finalized);
      state = await finalize(order, state, attempt);
      isAccepted = state.fields.status !== 'ready' && state.fields.status !== 'pending';
    }
    const { status, certificate, error } = state.fields;
    if (status === 'valid' && certificate) return order.key + (await client.post(certificate)).text;
    if (status === 'invalid') {
      await kept.drop();
      throw new Failure(`the authority refused the order: ${describeProblem(error).text}`, { isRefusal: true });
    }
    if (!(await poll.wait(state))) throw new Failure(`the authority has not completed the order in ${POLL_SECONDS} s`);
  }
}

/** Returns the order's state afterwards. A request that is repeated after a lost reply is refused, though the first worked. */
async function finalize({ url, csr }: Order, ready: AcmeResponse, { client }: Attempt): Promise<AcmeResponse> {
  try {
    return await client.post(ready.fields.finalize, { csr });
  } catch (error) {
    if (!(error instanceof Failure) || !isRefusal(error) || error.details.status === 429) throw error;
    const state = await client.post(url);
    const { status } = state.fields;
    if (error.details.type === 'orderNotReady' || status === 'processing' || status === 'valid') return state;
    throw error;
  }
}
