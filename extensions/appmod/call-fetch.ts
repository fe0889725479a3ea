import type { ReplyInit, Request } from 'ozoned';

/** The second argument is what Hono calls `c.env`. */
export type FetchHandler = (request: globalThis.Request, env: { request: Request }) => ReplyInit | Promise<ReplyInit>;

/**
 * The application's response. If the request's body failed while the application read it, that failure is thrown
 * instead: frameworks turn every exception into their own 500, and the client should get 413, 408 or 400.
 */
export async function callFetch(handler: FetchHandler, request: Request, url: string): Promise<ReplyInit> {
  const failures: unknown[] = [];
  const given = watchBody(request.toFetch(url), request.signal, (error) => failures.push(error));
  // Keep this copy referenced too. Once it is garbage-collected, its abort signal no longer fires.
  request.defer(() => given);
  try {
    const response = await handler(given, { request });
    if (failures.length === 0) return relayed(response, handler);
    if (response?.body instanceof ReadableStream) response.body.cancel().catch(() => {});
  } catch (error) {
    failures.push(handler.length >= 2 && usesNodeMethod(error) ? withHint(error.message, error) : error);
  }
  throw failures[0];
}

function relayed(response: ReplyInit, handler: FetchHandler): ReplyInit {
  if (typeof response === 'object' && response !== null) {
    // A `Response` cannot be copied by spreading, and a plain object may be frozen.
    return Object.assign(Object.isExtensible(response) ? response : { ...response }, { relayed: true });
  }
  const message = 'the application returned no response';
  throw handler.length >= 2 ? withHint(message) : new TypeError(message);
}

const usesNodeMethod = (error: unknown): error is TypeError =>
  error instanceof TypeError && /\.(end|on|pipe|setHeader|write|writeHead) is not a function$/.test(error.message);

const withHint = (message: string, cause?: unknown): Error =>
  new TypeError(`${message}; if it is a (req, res) listener, add interface="node" to <app>`, { cause });

function watchBody(
  plain: globalThis.Request,
  signal: AbortSignal,
  onFailure: (error: unknown) => void,
): globalThis.Request {
  const reader = plain.body?.getReader();
  if (!reader) return plain;
  const body = new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        const { done, value } = await reader.read().catch((error: unknown) => {
          onFailure(error);
          throw error;
        });
        if (done) controller.close();
        else controller.enqueue(value);
      },
      cancel: (reason) => reader.cancel(reason),
    },
    { highWaterMark: 0 },
  );
  return new globalThis.Request(plain.url, {
    method: plain.method,
    headers: plain.headers,
    signal,
    body,
    duplex: 'half',
  });
}
