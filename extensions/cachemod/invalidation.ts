import type { Headers, Request } from 'ozoned';
import { urlOf } from './key.js';

const SAFE = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE']);

/** Drops the URLs that a successful unsafe request may have changed (RFC 9111, section 4.4). */
export class Invalidation {
  readonly #forget: (url: string) => Promise<unknown>;
  readonly #keepQuery: boolean;
  readonly #pending = new WeakMap<object, Request>();

  constructor(forget: (url: string) => Promise<unknown>, keepQuery: boolean) {
    this.#forget = forget;
    this.#keepQuery = keepQuery;
  }

  watch(request: Request): void {
    if (SAFE.has(request.method) || request.explain) return;
    this.#pending.set(request.locals, request);
    // The response may come from a step after the cache, or never: the client can leave once the change is made.
    request.defer(() => this.settle(request, request.raw.res.statusCode));
  }

  /** Returns a promise if there is something to drop, so that the client's next request cannot overtake it. */
  settle({ locals }: Request, status: number, headers: Headers = {}): Promise<unknown> | undefined {
    const request = this.#pending.get(locals);
    if (!request || status >= 400) return undefined;
    this.#pending.delete(locals);
    const named = [headers.location, headers['content-location']].flatMap((one) => this.#resolve(one, request) ?? []);
    return Promise.all(Array.from(new Set([urlOf(request, this.#keepQuery), ...named]), (url) => this.#forget(url)));
  }

  /** A response may invalidate the URLs of its own origin alone. */
  #resolve(reference: Headers[string], request: Request): string | undefined {
    if (reference === undefined) return undefined;
    try {
      const base = new URL(request.origin + request.originalRawPath);
      // A header holds one character for each byte.
      const text = String(reference).replace(
        /[\x80-\xff]/g,
        (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`,
      );
      const { origin, pathname } = new URL(text, base);
      if (origin !== base.origin) return undefined;
      // `URL` would escape the query further, and the key holds it as it is sent.
      const { path, query } = request.withUrl(pathname + (/^[^?#]*(\?[^#]*)/.exec(text)?.[1] ?? ''));
      return urlOf({ origin: request.origin, originalPath: path, originalQuery: query }, this.#keepQuery);
    } catch {
      // Nothing is stored for a malformed URL.
      return undefined;
    }
  }
}
