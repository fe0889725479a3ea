import { type ClientHttp2Session, constants, type IncomingHttpHeaders } from 'node:http2';
import { Readable } from 'node:stream';
import type { ReadableStream as WebStream } from 'node:stream/web';
import type { Backend, Client } from './backend.js';

/** HTTP/2 refuses these, or has them elsewhere. */
const NOT_PASSED = /^(connection|expect|host|http2-settings|keep-alive|proxy-connection|te|transfer-encoding|upgrade)$/;
/** A body up to this length is read first, so that its request can be sent again. */
const REPLAYABLE_BYTES = 64 * 1024;
const ATTEMPTS = 3;

/** ozoned has not seen the request, because it was closing the session, as it does at a reload. */
class Refused extends Error {}

/** Passes one request to ozoned, and streams both bodies. */
export async function relay(request: Request, client: Client, backend: Backend): Promise<Response> {
  const url = new URL(request.url);
  const isShort = Number(request.headers.get('content-length') ?? Number.NaN) <= REPLAYABLE_BYTES;
  const body = request.body && isShort ? Buffer.from(await request.arrayBuffer()) : request.body;
  for (let attempt = 1; ; attempt++) {
    try {
      return await send(request, url, body, await backend.session(client, url.hostname));
    } catch (error) {
      if (!(error instanceof Refused) || body instanceof ReadableStream || attempt === ATTEMPTS) throw error;
    }
  }
}

function send(
  { method, headers, signal }: Request,
  { host, pathname, search }: URL,
  body: Buffer | ReadableStream | null,
  session: ClientHttp2Session,
): Promise<Response> {
  if (session.closed || session.destroyed) throw new Refused('ozoned has closed the session');
  const fields = Object.fromEntries([...headers].filter(([name]) => !NOT_PASSED.test(name)));
  const stream = session.request(
    { ...fields, ':method': method, ':authority': host, ':path': pathname + search },
    { endStream: !body, signal },
  );
  // Unlike `close`, `destroy` cannot make a broken upload look complete.
  if (body instanceof ReadableStream) {
    Readable.fromWeb(body as WebStream)
      .on('error', (error) => stream.destroy(error))
      .pipe(stream);
  } else if (body) stream.end(body);
  return new Promise((resolve, reject) => {
    const fail = (error = new Error('ozoned has closed the stream')): void =>
      reject(stream.rstCode === constants.NGHTTP2_REFUSED_STREAM ? new Refused(error.message) : error);
    stream.on('error', fail).on('close', fail);
    stream.on('response', (given) => {
      const status = Number(given[':status']);
      const hasBody = method !== 'HEAD' && ![204, 205, 304].includes(status);
      if (!hasBody) stream.resume();
      resolve(
        new Response(hasBody ? (Readable.toWeb(stream) as ReadableStream) : null, {
          status,
          headers: headersOf(given),
        }),
      );
    });
  });
}

function headersOf(given: IncomingHttpHeaders): Headers {
  const headers = new Headers();
  for (const [name, values = []] of Object.entries(given)) {
    if (!name.startsWith(':')) for (const value of [values].flat()) headers.append(name, value);
  }
  return headers;
}
