import type { X509Certificate } from 'node:crypto';
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Readable } from 'node:stream';
import type { Headers } from './reply.js';
import type { Settings } from './settings.js';
import type { SiteLog } from './site-log.js';

/** Node's own objects, for a step that answers `abandon` and writes the response itself. */
export interface Raw {
  readonly req: IncomingMessage | Http2ServerRequest;
  readonly res: ServerResponse | Http2ServerResponse;
}

/** Who is logged in. An authentication step or an `onCredentials` hook may add more. */
export interface Credentials {
  readonly user: string;
  /** How they logged in, such as `Basic`. */
  readonly scheme?: string;
  [more: string]: unknown;
}

/** A header's value without its parameters, in lower case, and those by name. */
export interface HeaderValue {
  readonly value: string;
  readonly parameters: Readonly<Record<string, string>>;
}

/** One item of an `Accept` header. Wildcards stay as they are written. */
export interface Preference extends HeaderValue {
  /** From 0, which refuses it, to 1. */
  readonly quality: number;
}

/** An uploaded file. It is removed when the request ends: move it to keep it. */
export interface Upload {
  /** The name of the form's field. */
  readonly field: string;
  /** Where it is stored, under a name that the server chose. */
  readonly path: string;
  readonly size: number;
  /** The content type that the client claims. */
  readonly type: string;
  /** The file's name as the client sent it. Never use it as a path. */
  readonly rawName: string;
  /** What follows its last slash or backslash, or `none` if that is no name. */
  readonly baseName: string;
}

export interface Form {
  readonly fields: URLSearchParams;
  readonly files: readonly Upload[];
}

/** What programs that read a trace need to know of a reason. */
export interface ExplainDetails {
  /** The answer is a guess, since the step has not asked the service that decides. */
  readonly assumed?: boolean;
  /** Names the kind of reason, and stays the same when its wording changes. */
  readonly code?: string;
  /** The file that it is about. */
  readonly path?: string;
}

/** The fields that `request.with` can change. */
export type RequestChanges = Partial<
  Pick<
    Request,
    | 'method'
    | 'ssl'
    | 'headers'
    | 'configuredHeaders'
    | 'remoteAddress'
    | 'remotePort'
    | 'settings'
    | 'sitePath'
    | 'subPath'
    | 'originalPath'
  >
>;

/** A request as steps see it. It is immutable: `with` and `withUrl` make copies. */
export interface Request {
  readonly method: string;
  /** `HTTP/1.0`, `HTTP/1.1` or `HTTP/2.0`. */
  readonly protocol: string;
  readonly ssl: boolean;
  /** The host that the client named: lower case, without a port. */
  readonly host: string;
  /** The port that the request came in on; 0 on a Unix socket. */
  readonly port: number;
  readonly headers: Readonly<IncomingHttpHeaders>;
  /** Those of `headers` that `configureHeaders` has set, or removed, in place of the client's. */
  readonly configuredHeaders: Readonly<Headers> | undefined;
  /** The request target as it was sent. Do not base rules on it: it is not normalised. */
  readonly target: string;
  /** `scheme://host[:port]`. */
  readonly origin: string;
  /** The absolute URL, escaped. */
  readonly url: string;

  /** The normalised path, such as `/a/b`: decoded, but for `%2F`, `%25`, `%3F`, `%23`, control characters and stray bytes. */
  readonly path: string;
  /** The same path as the client or a rewrite spelled it, unless that had dot segments. Do not base rules on it. */
  readonly rawPath: string;
  /** The path of the enclosing site, with a slash at each end. */
  readonly sitePath: string;
  /** The path below the site, without a leading slash. */
  readonly subPath: string;
  /** What follows the `?`, as it was sent. */
  readonly query: string;
  /** `subPath` with `?query`: what a `suburl` pattern sees. */
  readonly subUrl: string;
  /** `origin` and `path` with `?query`: what a `fullurl` pattern sees. */
  readonly fullUrl: string;
  readonly params: URLSearchParams;
  /** The path, query and parameters before any rewriting. */
  readonly originalPath: string;
  readonly originalRawPath: string;
  readonly originalQuery: string;
  readonly originalParams: URLSearchParams;

  /** IPv4 clients of a dual-stack port appear as IPv4. Empty on a Unix socket. */
  readonly remoteAddress: string;
  readonly remotePort: number;
  /** The other end of the connection, even after `<allow-forward-for>` has changed `remoteAddress`. */
  readonly peerAddress: string;
  /**
   * The client's certificate, if this host's `<clientca>` vouches for it. `misdirected` if the TLS connection was made
   * for a host with other authorities.
   */
  readonly clientCertificate: X509Certificate | 'misdirected' | undefined;
  /** A random UUID, made when first read. All copies of the request share it, and no client can choose it. */
  readonly id: string;
  readonly connectionId: number;
  /** Aborts if the client leaves before the response is complete. */
  readonly signal: AbortSignal;
  readonly raw: Raw;

  readonly cookies: Readonly<Record<string, string | undefined>>;
  readonly contentType: HeaderValue | undefined;
  readonly contentLength: number | undefined;
  /** These four are sorted, best first, and are empty if the header is absent. */
  readonly accept: readonly Preference[];
  readonly acceptCharset: readonly Preference[];
  readonly acceptEncoding: readonly Preference[];
  readonly acceptLanguage: readonly Preference[];

  /** The protocol that the client asks to switch to, if the request can be answered with 101. */
  readonly upgrade: string | undefined;
  /** Sends a 103 response ahead of the real one, if the client can take it. */
  earlyHints(headers: Headers): void;

  readonly hasBody: boolean;
  /**
   * The body, which can be read once. The stream fails with an `HttpError`: 413 past `<maxrequestbodysize>`, 408 if
   * the client stalls, 400 if it leaves.
   */
  body(): Readable;
  /**
   * The whole body, decoded by its declared charset or as UTF-8. It is kept, so any method can read it again. Rejects
   * with an `HttpError`: as `body()`, or 413 past 8 MiB, 415 if it is compressed or the charset is unknown, 400 if it is
   * not valid in that charset.
   */
  text(): Promise<string>;
  /**
   * Parses `text()` as JSON, whatever the content type. Rejects as `text()` does, or with 400 if it is malformed.
   *
   * @example
   * handle: async (request) => found(Response.json({ received: await request.json() }))
   */
  json(): Promise<unknown>;
  /**
   * Reads a URL-encoded or multipart body; later calls give the same form. Rejects with an `HttpError`: as `body()`,
   * or 415 for another type, 403 for a file without `<uploaddir>`, 413 past `<maxuploadfilesize>`.
   */
  form(): Promise<Form>;
  /** The request for a Fetch API, with its body and signal, at `url` or by default its own. */
  toFetch(url?: string): globalThis.Request;

  readonly settings: Settings;
  /** Shared by all copies of the request, like `locals`. */
  credentials: Credentials | undefined;
  /** Set it if your answer depends on the client's identity or address, so that no cache shares the response. */
  personal: boolean;
  /** One bag for all copies of the request, in which steps leave notes for each other. */
  readonly locals: Record<string, unknown>;
  /**
   * Present under `ozoned explain`, which prints the text beside the step's answer.
   *
   * @example
   * request.explain?.(`no file ${path}`);
   */
  readonly explain: ((why: string, details?: ExplainDetails) => void) | undefined;
  /**
   * Present once the request has entered a user's site that has logs of its own.
   *
   * @example
   * request.siteLog?.reason(path, `${path} is not executable`);
   */
  siteLog?: SiteLog | undefined;

  with(changes: RequestChanges): Request;
  /**
   * A copy that asks for another URL, normalised like any request. A relative one starts at `sitePath`.
   * Throws an `HttpError` with status 400 if it is malformed.
   */
  withUrl(url: string): Request;
  /** Calls `cleanUp` once the response has been sent or the client has left; at once, if that has happened. */
  defer(cleanUp: () => unknown): void;
}
