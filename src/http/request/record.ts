import type { IncomingHttpHeaders } from 'node:http';
import type { Readable } from 'node:stream';
import { HttpError } from '../../api/http-error.js';
import type { Headers } from '../../api/reply.js';
import type { Credentials, Form, HeaderValue, Preference, Raw, Request, RequestChanges } from '../../api/request.js';
import type { Settings } from '../../api/settings.js';
import { encodePath } from '../../base/paths/path.js';
import { type Authority, formatOrigin, parseTarget, type Target } from '../../base/paths/target.js';
import { requirePackage } from '../../base/require.js';
import type { Checked } from '../../policy/access.js';
import type { Exchange } from '../exchange/exchange.js';
import { hasBody, readBody } from './body.js';
import { toFetchRequest } from './fetch-request.js';
import { readForm } from './form.js';
import { parseHeaderValue, parsePreferences } from './header-values.js';
import { readJson, readText } from './text.js';

const { parseCookie } = requirePackage<typeof import('cookie')>('cookie');

/** The fields in which copies of a request can differ. */
interface Fields {
  readonly method: string;
  readonly ssl: boolean;
  readonly authority: Authority;
  readonly headers: IncomingHttpHeaders;
  readonly configuredHeaders: Headers | undefined;
  readonly path: string;
  readonly rawPath: string;
  readonly query: string;
  readonly sitePath: string;
  readonly subPath: string;
  readonly originalPath: string;
  readonly originalRawPath: string;
  readonly originalQuery: string;
  readonly remoteAddress: string;
  readonly remotePort: number;
  readonly settings: Settings;
}

export function firstRequest(
  exchange: Exchange,
  { path, rawPath, query }: Target,
  authority: Authority,
  settings: Settings,
): Request {
  const { transport, peer } = exchange;
  const fields: Fields = {
    method: transport.method,
    ssl: peer.ssl,
    authority,
    headers: transport.headers,
    configuredHeaders: undefined,
    path,
    rawPath,
    query,
    sitePath: '/',
    subPath: path.slice(1),
    originalPath: path,
    originalRawPath: rawPath,
    originalQuery: query,
    remoteAddress: peer.remoteAddress,
    remotePort: peer.remotePort,
    settings,
  };
  return new RequestRecord(exchange, fields, fields);
}

/** A copy of a request that belongs to another exchange. */
export function moveRequest(request: Request, exchange: Exchange): Request {
  return new RequestRecord(exchange, request as RequestRecord, {});
}

class RequestRecord implements Request, Fields, Checked {
  readonly #exchange: Exchange;
  readonly method: string;
  readonly ssl: boolean;
  readonly authority: Authority;
  readonly headers: IncomingHttpHeaders;
  readonly configuredHeaders: Headers | undefined;
  readonly path: string;
  readonly rawPath: string;
  readonly query: string;
  readonly sitePath: string;
  readonly subPath: string;
  readonly originalPath: string;
  readonly originalRawPath: string;
  readonly originalQuery: string;
  readonly remoteAddress: string;
  readonly remotePort: number;
  readonly settings: Settings;

  constructor(exchange: Exchange, old: Fields, changes: Partial<Fields>) {
    this.#exchange = exchange;
    this.method = changes.method ?? old.method;
    this.ssl = changes.ssl ?? old.ssl;
    this.authority = changes.authority ?? old.authority;
    this.headers = changes.headers ?? old.headers;
    this.configuredHeaders = changes.configuredHeaders ?? old.configuredHeaders;
    this.path = changes.path ?? old.path;
    this.rawPath = changes.rawPath ?? old.rawPath;
    this.query = changes.query ?? old.query;
    this.sitePath = changes.sitePath ?? old.sitePath;
    this.subPath = changes.subPath ?? old.subPath;
    this.originalPath = changes.originalPath ?? old.originalPath;
    this.originalRawPath = changes.originalRawPath ?? old.originalRawPath;
    this.originalQuery = changes.originalQuery ?? old.originalQuery;
    this.remoteAddress = changes.remoteAddress ?? old.remoteAddress;
    this.remotePort = changes.remotePort ?? old.remotePort;
    this.settings = changes.settings ?? old.settings;
  }

  get protocol(): string {
    return this.#exchange.peer.protocol ?? `HTTP/${this.#exchange.transport.version}`;
  }
  get host(): string {
    return this.authority.host;
  }
  get port(): number {
    return this.#exchange.peer.port;
  }
  get target(): string {
    return this.#exchange.transport.target;
  }
  get origin(): string {
    return this.settings.origins?.[this.ssl ? 'https' : 'http'] ?? formatOrigin(this.ssl, this.authority.text);
  }
  get url(): string {
    return this.origin + encodePath(this.path) + this.#search;
  }
  get subUrl(): string {
    return this.subPath + this.#search;
  }
  get fullUrl(): string {
    return this.origin + this.path + this.#search;
  }
  get #search(): string {
    return this.query && `?${this.query}`;
  }
  get params(): URLSearchParams {
    return new URLSearchParams(this.#search);
  }
  get originalParams(): URLSearchParams {
    return new URLSearchParams(`?${this.originalQuery}`);
  }
  get clientCertificate(): Request['clientCertificate'] {
    const { ssl, clientCa, clientCertificate } = this.#exchange.peer;
    return !ssl || clientCa === this.settings.clientCa ? clientCertificate : 'misdirected';
  }
  get id(): string {
    return this.#exchange.id;
  }
  get connectionId(): number {
    return this.#exchange.peer.id;
  }
  get signal(): AbortSignal {
    return this.#exchange.signal;
  }
  get raw(): Raw {
    return this.#exchange.transport.raw;
  }
  get locals(): Record<string, unknown> {
    this.#exchange.locals ??= {};
    return this.#exchange.locals;
  }
  get explain(): Request['explain'] {
    return this.#exchange.explain;
  }
  get siteLog(): Request['siteLog'] {
    return this.#exchange.siteLog;
  }
  set siteLog(log: Request['siteLog']) {
    this.#exchange.siteLog = log;
  }
  get peerAddress(): string {
    return this.#exchange.peer.remoteAddress;
  }
  get credentials(): Credentials | undefined {
    return this.#exchange.credentials;
  }
  set credentials(credentials: Credentials | undefined) {
    this.#exchange.credentials = credentials;
  }
  get personal(): boolean {
    return this.#exchange.personal;
  }
  set personal(personal: boolean) {
    this.#exchange.personal = personal;
  }
  get access(): Checked['access'] {
    return this.#exchange.access;
  }
  set access(access: Checked['access']) {
    this.#exchange.access = access;
  }
  get cookies(): Request['cookies'] {
    return parseCookie(this.headers.cookie ?? '');
  }
  get contentType(): HeaderValue | undefined {
    const header = this.headers['content-type'];
    return header ? parseHeaderValue(header) : undefined;
  }
  get contentLength(): number | undefined {
    const header = this.headers['content-length'];
    return header ? Number(header) : undefined;
  }
  get accept(): Preference[] {
    return parsePreferences(this.headers.accept);
  }
  get acceptCharset(): Preference[] {
    return parsePreferences(this.headers['accept-charset']);
  }
  get acceptEncoding(): Preference[] {
    return parsePreferences(this.headers['accept-encoding']);
  }
  get acceptLanguage(): Preference[] {
    return parsePreferences(this.headers['accept-language']);
  }
  get hasBody(): boolean {
    return hasBody(this.#exchange, this);
  }

  get upgrade(): string | undefined {
    return this.#exchange.upgradable ? this.#exchange.transport.headers.upgrade : undefined;
  }

  earlyHints(headers: Headers): void {
    const { transport, ended } = this.#exchange;
    if (!ended && !transport.headSent) transport.writeEarlyHints(headers);
  }

  body(): Readable {
    return readBody(this.#exchange, this);
  }

  text(): Promise<string> {
    return readText(this.#exchange, this);
  }

  json(): Promise<unknown> {
    return readJson(this.#exchange, this);
  }

  form(): Promise<Form> {
    this.#exchange.form ??= readForm(this);
    return this.#exchange.form;
  }

  toFetch(url = this.url): globalThis.Request {
    return toFetchRequest(this, url);
  }

  with(changes: RequestChanges): Request {
    if ('path' in changes || 'query' in changes) throw new TypeError('change the path or query with withUrl()');
    const { originalPath } = changes;
    if (originalPath === undefined) return new RequestRecord(this.#exchange, this, changes);
    const originalRawPath = originalPath === this.path ? this.rawPath : encodePath(originalPath);
    return new RequestRecord(this.#exchange, this, { ...changes, originalRawPath });
  }

  withUrl(url: string): Request {
    const [text = ''] = url.split('#', 1);
    const target = parseTarget(/^(\/|https?:\/\/)/i.test(text) ? text : this.sitePath + text);
    if (!target) throw new HttpError(400, 'the URL is malformed');
    const sitePath = target.path.startsWith(this.sitePath) ? this.sitePath : '/';
    const query = target.query.replace(/[^!-~]+/g, encodePath);
    const subPath = target.path.slice(sitePath.length);
    return new RequestRecord(this.#exchange, this, { ...target, query, sitePath, subPath });
  }

  defer(cleanUp: () => unknown): void {
    this.#exchange.defer(cleanUp);
  }
}
