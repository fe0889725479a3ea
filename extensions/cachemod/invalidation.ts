import type { Request } from 'ozoned';

const SAFE = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE']);

/** Drops a URL from the cache when a request that may have changed it succeeds (RFC 9111, section 4.4). */
export class Invalidation {
  readonly #forget: (request: Request) => Promise<unknown>;
  readonly #pending = new WeakMap<object, Request>();

  constructor(forget: (request: Request) => Promise<unknown>) {
    this.#forget = forget;
  }

  watch(request: Request): void {
    if (SAFE.has(request.method)) return;
    this.#pending.set(request.locals, request);
    // The response may come from a step after the cache, or never: the client can leave once the change is made.
    request.defer(() => this.settle(request, request.raw.res.statusCode));
  }

  /** Returns a promise if there is something to drop, so that the client's next request cannot overtake it. */
  settle({ locals }: Request, status: number): Promise<unknown> | undefined {
    const request = this.#pending.get(locals);
    if (!request || status >= 400) return undefined;
    this.#pending.delete(locals);
    return this.#forget(request);
  }
}
