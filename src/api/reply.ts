import { type Duplex, Readable } from 'node:stream';
import type { ReadableStream } from 'node:stream/web';

/** Header values by lower-case name. A list becomes one header line per item. */
export type Headers = Record<string, string | string[] | undefined>;

/** One opened version of a file on disk. It stays readable until the request that resolved it ends. */
export interface LocalFile {
  readonly path: string;
  readonly size: number;
  /** The time of its last change, as an HTTP date. */
  readonly lastModified: string;
  /** A strong entity tag, quotes included, that differs between versions. */
  readonly etag: string;
  /** The whole content, if the file is small enough to be kept in memory. Shared: do not change it. */
  readonly bytes: Buffer | undefined;
  /** The bytes from `start` up to but without `end`. Fails if the file is cut short meanwhile. */
  stream(start?: number, end?: number): Readable;
}

/** The extra methods of the server's own large files. Not public. */
export interface FileOnDisk extends LocalFile {
  /** Fills the start of `buffer` from an offset, with at least one byte, and returns that part of it. */
  read(buffer: Buffer, at: number): Promise<Buffer>;
  part(start: number, end: number): FileOnDisk;
}

export type Body = string | Uint8Array | Readable | LocalFile;

/** What a response can carry besides its status, headers and body. A filter keeps these by spreading the response. */
interface ReplyExtras {
  /** The file that the body is, or was made from. */
  source?: LocalFile | undefined;
  /** How many seconds the server's own cache may keep it, whatever `cache-control` tells other caches. */
  lifetime?: number | undefined;
  /** It comes from an upstream or a script, which may answer differently each time, so ranges need a strong `etag`. */
  relayed?: boolean | undefined;
  /** It is the server's own page for an error. */
  builtIn?: boolean | undefined;
  /** Gives the trailers of a streamed body, once that has ended. */
  trailers?: (() => Headers | undefined) | undefined;
  /**
   * With status 101, is given the client's socket once the chain has run, and must write the handshake.
   * `headerLines` are the response's headers and cookies, as `name: value`.
   */
  upgrade?: ((socket: Duplex, headerLines: string[]) => unknown) | undefined;
}

/** A response as filters and hooks see it. */
export interface Reply extends ReplyExtras {
  status: number;
  headers: Headers;
  body?: Body | undefined;
}

/** A response as a step may write it. */
export type ReplyInit =
  | Response
  | (ReplyExtras & {
      status?: number | undefined;
      headers?: Record<string, string | number | string[] | undefined> | undefined;
      body?: Body | ReadableStream<Uint8Array> | AsyncIterable<string | Uint8Array> | null | undefined;
    });

/** Whether a request can end with this status. */
export function isStatus(status: unknown): status is number {
  return typeof status === 'number' && Number.isInteger(status) && status >= 200 && status <= 599;
}

/** Whether a body is a file on disk. */
export function isLocalFile(body: unknown): body is LocalFile {
  return typeof body === 'object' && body !== null && 'etag' in body && 'stream' in body;
}

/** False for a copy that an extension made with `{ ...file }`, perhaps to replace `stream`: it lacks these methods. */
export function isOnDisk(body: unknown): body is FileOnDisk {
  return isLocalFile(body) && 'read' in body && 'part' in body;
}

/** The length of a reply's body in bytes, if it is known before the body is read. */
export function bodyLength({ body, headers }: Reply): number | undefined {
  if (typeof body === 'string') return Buffer.byteLength(body);
  if (body instanceof Uint8Array) return body.byteLength;
  if (isLocalFile(body)) return body.size;
  const declared = headers['content-length'];
  return typeof declared === 'string' && /^\d+$/.test(declared) ? Number(declared) : undefined;
}

/** Any body as a stream of bytes. */
export function bodyStream(body: Body | undefined): Readable {
  if (body instanceof Readable) return body;
  if (isLocalFile(body)) return body.stream();
  return Readable.from(body?.length ? [typeof body === 'string' ? Buffer.from(body) : body] : [], {
    objectMode: false,
  });
}

/** Checks what a step gave as its response and brings it to the one form that filters see. */
export function toReply(init: ReplyInit): Reply {
  if (typeof init !== 'object' || init === null || init instanceof Promise) {
    throw new TypeError('"response" must be an object, a Response, or a function that returns one');
  }
  const status = init.status ?? 200;
  const { source, lifetime, relayed, builtIn, trailers, upgrade } = init as ReplyExtras;
  if (!isStatus(status) && !(status === 101 && upgrade)) throw new TypeError(`${status} is not a response status`);
  const body = toBody(init.body);
  const headers = toHeaders(init.headers);
  if (typeof body === 'string') headers['content-type'] ??= 'text/plain; charset=utf-8';
  if ('url' in init && init.url && /^(gzip|deflate|br)$/.test(String(headers['content-encoding']))) {
    // `fetch` decodes a body and leaves the headers that describe the encoded one.
    Object.assign(headers, { 'content-encoding': undefined, 'content-length': undefined });
  }
  return { status, headers, body, source, lifetime, relayed, builtIn, trailers, upgrade };
}

/** Copies headers, with names in lower case and values as text. */
export function toHeaders(given: ReplyInit['headers']): Headers {
  const headers: Headers = {};
  if (given === undefined) return headers;
  if (Symbol.iterator in given) {
    for (const [name, value] of given) headers[name] = name === 'set-cookie' ? given.getSetCookie() : value;
    return headers;
  }
  for (const name in given) {
    const value = given[name];
    if (value !== undefined) headers[name.toLowerCase()] = typeof value === 'number' ? String(value) : value;
  }
  return headers;
}

function toBody(body: ReplyInit['body']): Body | undefined {
  if (body === undefined || body === null) return undefined;
  if (typeof body === 'string' || isLocalFile(body) || body instanceof Uint8Array || body instanceof Readable) {
    return body;
  }
  if (typeof body === 'object' && 'getReader' in body) return Readable.fromWeb(body as ReadableStream<Uint8Array>);
  if (typeof body === 'object' && Symbol.asyncIterator in body) return Readable.from(body, { objectMode: false });
  throw new TypeError('a response body must be a string, bytes, a stream or a local file');
}

/** Adds a request header's name to `vary`, unless it is covered already. */
export function addVary(headers: Headers, name: string): void {
  const listed = String(headers.vary ?? '');
  const covered = listed.split(',').some((one) => ['*', name.toLowerCase()].includes(one.trim().toLowerCase()));
  if (!covered) headers.vary = listed ? `${listed}, ${name}` : name;
}
