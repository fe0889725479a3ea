/** HTTPS requests to an authority, and what their failures mean. */
import { once } from 'node:events';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { request } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeProblem, Failure, messageOf, parseFields } from './failure.js';
import type { Issuer } from './issuer.js';

const TIMEOUT_MS = 30_000;
const MAX_RESPONSE_BYTES = 2 ** 20;
const RETRY_DELAYS_MS = [250, 500, 1000, 2000];
/** A longer `Retry-After` is left to the back-off, which holds no lock while it waits. */
const LONGEST_RETRY_MS = 30_000;

export interface Connection {
  readonly issuer: Issuer;
  readonly signal: AbortSignal;
}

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

/** Repeats a request for as long as its failure may pass within seconds. */
export async function withRetries<T>(signal: AbortSignal, attempt: () => Promise<T>): Promise<T> {
  for (const delay of RETRY_DELAYS_MS) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof Failure && error.details.isTransient)) throw error;
      const asked = (error.details.retryAt ?? 0) - Date.now();
      if (asked > LONGEST_RETRY_MS) throw error;
      await sleep(Math.max(delay, asked), undefined, { signal });
    }
  }
  return attempt();
}

export async function readDirectory(connection: Connection): Promise<Record<string, unknown>> {
  const { directory } = connection.issuer;
  const answer = await send(connection, 'GET', directory);
  if (answer.status >= 500 || answer.status === 429) throw failureOf(answer);
  if (typeof answer.fields.newOrder === 'string') return answer.fields;
  throw new Failure(`${directory} answered ${answer.status}, and not with an ACME directory. Correct "directory".`);
}

export async function send(
  { issuer, signal }: Connection,
  method: string,
  url: string,
  body?: string,
): Promise<AcmeResponse> {
  const headers = { 'user-agent': 'ozoned', ...(body && { 'content-type': 'application/jose+json' }) };
  const outgoing = request(url, { method, headers, ca: issuer.ca, agent: false, signal });
  let failure: unknown;
  const timer = setTimeout(() => outgoing.destroy(new Error(`no answer in ${TIMEOUT_MS / 1000} s`)), TIMEOUT_MS);
  outgoing.on('error', (error) => {
    failure ??= error;
  });
  try {
    const [response] = (await once(outgoing.end(body), 'response')) as [IncomingMessage];
    const text = await readText(response);
    return { status: response.statusCode ?? 0, headers: response.headers, text, fields: parseFields(text) };
  } catch (error) {
    throw unreachable(url, failure ?? error);
  } finally {
    clearTimeout(timer);
  }
}

export function urlOf(value: unknown): string {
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

/** `advice` is for a refusal whose type has none of its own. */
export function failureOf(answer: AcmeResponse, advice?: string): Failure {
  const { status } = answer;
  // Every URL but the directory's came from the authority, so a 404 is most likely from a database replica that lags.
  const isDown = status >= 500 || status === 404 || status === 408;
  const { type, text } = describeProblem(answer.fields, isDown ? 'The fault is on its side.' : advice);
  const time = retryAt(answer);
  const isBusy = status === 429 && (time ? time - Date.now() <= LONGEST_RETRY_MS : type !== 'rateLimited');
  const isTransient = isDown || isBusy;
  const details = { type, status, isTransient, isRefusal: !isTransient && type !== 'badNonce', retryAt: time };
  return new Failure(`the authority answered ${status}: ${text}`, details);
}

function unreachable(url: string, error: unknown): Failure {
  const isUntrusted = /CERT|UNABLE_TO_VERIFY/.test((error as NodeJS.ErrnoException).code ?? '');
  const advice = isUntrusted
    ? 'If it is a private authority, name its root certificate in "ca".'
    : 'Check "directory", and that this machine may connect to it.';
  return new Failure(`cannot reach ${new URL(url).origin}: ${messageOf(error)}. ${advice}`, {
    isTransient: !isUntrusted,
  });
}
