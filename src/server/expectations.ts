import type { Problem } from '../base/diagnostics/problem.js';
import { within } from '../base/timing/deadline.js';
import type { Configuration } from '../config/configuration.js';
import type { Expectation } from '../config/expectation.js';
import { builtInNames } from '../config/loader/built-ins.js';
import { maskSecrets } from '../config/variables.js';
import type { Application } from './application.js';
import { type Outcome, trace } from './trace.js';

const TIMEOUT_SECONDS = 5;

/** What went wrong, as the end of a sentence about the request, and what to do about it. */
interface Mismatch {
  readonly what: string;
  readonly advice?: string;
}

/**
 * Traces the request of each `<expect>`, and returns a problem for each one that does not hold or cannot be shown to.
 * Steps may remember these requests, so the application must be one that will never serve.
 */
export async function failedExpectations(application: Application, configuration: Configuration): Promise<Problem[]> {
  const failures: Problem[] = [];
  for (const expectation of application.expectations) {
    const { url, method, from, position } = expectation;
    const lines: string[] = [];
    const traced = trace(application, { url, method, remoteAddress: from }, (line) => lines.push(`  ${line}`));
    const outcome = await within(TIMEOUT_SECONDS, traced, () => undefined);
    const mismatch = outcome ? compare(expectation, outcome) : { what: `gets no answer in ${TIMEOUT_SECONDS} s` };
    if (mismatch) {
      const { what, advice = 'If that is intended, change or remove this <expect>.' } = mismatch;
      const failure = { message: `<expect> fails: ${method} ${url} ${what}`, hint: [...lines, advice].join('\n') };
      failures.push(maskSecrets({ ...failure, position }, configuration.secretValues));
    }
    await clearCaches(application);
  }
  return failures;
}

/**
 * A cache would answer the next request with what it stored for this one, a gateway's placeholder included. Another
 * extension's `clearcache` is not run, since it may empty a cache that the running server uses.
 */
async function clearCaches({ extensions, context }: Application): Promise<void> {
  const builtIns = extensions.filter(({ name }) => builtInNames().includes(name));
  for (const { commands } of builtIns) await commands?.clearcache?.([], context);
}

function compare(expectation: Expectation, outcome: Outcome): Mismatch | undefined {
  const { url, step, status, location } = expectation;
  const { response, responder, deferredTag, unaskedTag, doubt } = outcome;
  if (doubt) return { what: `has an unknown result: ${doubt}` };
  // A misspelt host gets 404 for every path. Only a bare origin is taken for a statement about the name itself.
  if (outcome.missedHosts && !/^https?:\/\/[^/]*\/?$/i.test(url)) {
    const advice =
      'Write an absolute URL with a name and port that a hostfilter admits. A bare path goes to localhost.';
    return { what: 'reaches no <host>', advice };
  }
  if (step && step !== responder && step !== unaskedTag) {
    return { what: `is answered by ${responder ?? 'no step'}, not by ${step}` };
  }
  const wanted = status?.source ?? (location && `a redirect to ${location}`);
  if (!wanted) return undefined;
  const unknownTag = unaskedTag ?? deferredTag;
  if (unknownTag) {
    return {
      what: `is left to ${unknownTag}, which is not run, so ${wanted} cannot be confirmed`,
      advice: `If ${unknownTag} should decide, write step="${unknownTag.slice(1, -1)}" without status and location.`,
    };
  }
  if (!response) return { what: `has its connection closed, and does not get ${wanted}` };
  if (status && !status.codes.includes(response.status)) return { what: `gets ${response.status}, not ${wanted}` };
  if (!location) return undefined;
  const given = response.headers.location;
  if (given === undefined) return { what: `gets ${response.status}, not a redirect to ${location}` };
  // A header holds one character for each byte.
  const target = Buffer.from(String(given), 'latin1').toString();
  return leadsTo(target, url) === leadsTo(location, url) ? undefined : { what: `leads to ${target}, not ${location}` };
}

/** The absolute URL that a client would follow after asking for `url`. */
function leadsTo(location: string, url: string): string {
  const base = url.startsWith('/') ? `http://localhost${url}` : url;
  return URL.canParse(location, base) ? new URL(location, base).href : location;
}
