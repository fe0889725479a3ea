import type { ReplyInit, Request } from 'ozoned';

/** The second argument is what Hono calls `c.env`. */
export type FetchHandler = (request: globalThis.Request, env: { request: Request }) => ReplyInit | Promise<ReplyInit>;

/**
 * The application's response. If the request's body failed while the application read it, that failure is thrown
 * instead: frameworks turn every exception into their own 500, and the client should get 413, 408 or 400.
 */
export async function callApp(handler: FetchHandler, request: Request, url: string): Promise<ReplyInit> {
  const failures: unknown[] = [];
  const given = watchBody(request.toFetch(url), request.signal, (error) => failures.push(error));
  // Keep this copy referenced too. Once it is garbage-collected, its abort signal no longer fires.
  request.defer(() => given);
  try {
    const response = await handler(given, { request });
    if (failures.length === 0) return response;
    if (response?.body instanceof ReadableStream) response.body.cancel().catch(() => {});
  } catch (error) {
    failures.push(error);
  }
  throw failures[0];
}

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
