/**
 * Whether a response may be shared with other clients.
 *
 * It may, unless `request.personal` is set. A step sets that itself if its answer depends on the client, as `<if>` does
 * for a test on an address. The server sets it in the cases below, where a cached copy would skip something. Nothing
 * clears it for good: a cache that wants to know about its own steps alone uses `isolatePersonal`.
 *
 * An authentication step may admit a client without naming a user, by going on with a request of its own making. The
 * server then sets `request.locals.admitted`, and a later cache treats the request like one with credentials.
 */
import type { Answer } from '../api/answer.js';
import type { Point } from '../api/hooks.js';
import type { Request } from '../api/request.js';
import type { Step } from '../api/step.js';

/** The `locals` of the requests whose authentication step has yet to answer. */
const authenticating = new WeakSet<object>();

/** A request reaches a step that checks who the client is, or whose hooks would not run for a cached response. */
export function noteStep(request: Request, step: Step, hasHooks: boolean, hasResponse: boolean): void {
  const authenticates = step.authenticate && !hasResponse;
  if (hasHooks || authenticates) request.personal = true;
  if (authenticates) authenticating.add(request.locals);
}

/** An answer sets cookies, or is an `onPostHandler` hook's response, which the hook would change again on each hit. */
export function noteAnswer(request: Request, answer: Answer, point: Point | undefined): void {
  const replaces = point === 'onPostHandler' && (answer.kind === 'found' || answer.kind === 'found-stop');
  if (answer.cookies || replaces) request.personal = true;
  const isVerdict = point === undefined && request.personal && authenticating.delete(request.locals);
  if (isVerdict && answer.kind === 'continue-with') request.locals.admitted = true;
}

/**
 * Makes `request.personal` tell only of what happens from now on. The returned function ends that, and puts back what
 * was known before.
 *
 * @example
 * const restore = isolatePersonal(request);
 * await render(request);
 * const shareable = !request.personal;
 * restore();
 */
export function isolatePersonal(request: Request): () => void {
  const before = request.personal;
  request.personal = false;
  return () => {
    request.personal ||= before;
  };
}
