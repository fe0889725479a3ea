import { type Awaitable, found, HttpError, next, type ReplyInit, type Request, type Step, stopAll } from 'ozoned';

/** A step that answers GET and HEAD at one path of its site. `respond` refuses by throwing an `HttpError`. */
export function endpoint(path: string, respond: (request: Request) => Awaitable<ReplyInit>): Step {
  return {
    handle(request) {
      if (request.subPath !== path) return next();
      // As a function, the response is not made under `ozoned explain`.
      if (request.method === 'GET' || request.method === 'HEAD') return found(() => respond(request));
      return stopAll(405, { headers: { allow: 'GET, HEAD' }, reason: 'this address takes GET requests only' });
    },
  };
}

/** A query parameter. One without a fallback is required. */
export function parameter({ params }: Request, name: string, fallback?: string): string {
  const value = params.get(name) || fallback;
  if (value === undefined) throw new HttpError(400, `the "${name}" parameter is missing`);
  return value;
}
