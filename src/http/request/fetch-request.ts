import { HttpError } from '../../api/http-error.js';
import type { Request } from '../../api/request.js';
import { forwardedHeaders } from '../../policy/forwarded-headers.js';

const NOT_IN_FETCH = new Set(['CONNECT', 'TRACE', 'TRACK']);

export function toFetchRequest(request: Request, url: string): globalThis.Request {
  const { method, signal } = request;
  // The client chooses both, so neither is the server's fault.
  if (NOT_IN_FETCH.has(method.toUpperCase())) throw new HttpError(501);
  if (!URL.canParse(url) && !URL.canParse(request.origin)) throw new HttpError(400, 'the host is malformed');
  const headers = Object.entries(forwardedHeaders(request)).flatMap(([name, value = []]) =>
    [value].flat().map((one): [string, string] => [name, one]),
  );
  const body = request.hasBody && method !== 'GET' && method !== 'HEAD' ? lazyBody(request) : null;
  const made = new globalThis.Request(url, { method, headers, signal, body, duplex: 'half' });
  // Keeps the Request from being garbage-collected, after which its signal would no longer follow ours.
  request.defer(() => made);
  return made;
}

/** Takes the request's body only when somebody reads, so that a later step can still have it otherwise. */
function lazyBody(request: Request): ReadableStream<Uint8Array> {
  let chunks: AsyncIterator<Uint8Array> | undefined;
  return new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        chunks ??= request.body()[Symbol.asyncIterator]();
        const { done, value } = await chunks.next();
        if (done) controller.close();
        else controller.enqueue(value);
      },
      cancel: () => void chunks?.return?.(),
    },
    { highWaterMark: 0 },
  );
}
