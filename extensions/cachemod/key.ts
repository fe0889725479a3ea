import type { Request, Settings } from 'ozoned';
import { forwardedHeaders, forwardedUrl } from 'ozoned/toolkit';

/** Where the response to a request is kept. */
export interface Key {
  /** What the client asked for, in normal form and before any rewriting. It is what gets invalidated. */
  readonly url: string;
  /** The other inputs of the steps inside: the URL's spelling, and what rules before the cache made of the request. */
  readonly secondaryKey: string;
}

type OriginalUrl = Pick<Request, 'origin' | 'originalPath' | 'originalQuery'>;

export function urlOf({ origin, originalPath, originalQuery }: OriginalUrl, keepQuery: boolean): string {
  return ownCopy(origin + originalPath + (keepQuery && originalQuery ? `?${originalQuery}` : ''));
}

/** `status` is the error so far, by which a step may choose its response. */
export function keyOf(request: Request, status: number, keepQuery: boolean): Key {
  const { settings, headers, path, query } = request;
  const facts = [
    idOf(settings),
    status,
    headers.host?.toLowerCase(),
    request.host,
    configuredOf(request),
    path,
    keepQuery ? query : '',
    spellingOf(request),
  ];
  return { url: urlOf(request, keepQuery), secondaryKey: JSON.stringify(facts) };
}

/** A client's address or a request's id is passed on for logs, as `X-Forwarded-For` is, and counts only under `Vary`. */
function configuredOf(request: Request): unknown {
  const { configuredHeaders, remoteAddress } = request;
  if (!configuredHeaders) return 0;
  return Object.entries(configuredHeaders).map(([name, value]) =>
    value === remoteAddress || value === request.id ? name : [name, value],
  );
}

/** Upstreams get the path as it was spelled. A rule may find a spelling ambiguous for some clients and not for others. */
function spellingOf(request: Request): unknown {
  const { path, rawPath, originalPath, originalRawPath } = request;
  try {
    const [forwarded] = forwardedUrl(request, 'whole').split('?', 1);
    const isNormal = forwarded === path && rawPath === path && originalRawPath === originalPath;
    return isNormal ? 'normal' : [rawPath, originalRawPath, forwarded];
  } catch {
    return [rawPath, originalRawPath, 'ambiguous'];
  }
}

/**
 * The part of a request that selects among the variants of a URL (RFC 9111, section 4.1). `Vary` speaks of the headers
 * that the upstream got, so this holds everything that those are made from.
 */
export function variantOf({ secondaryKey }: Key, request: Request, varies: readonly string[]): string {
  if (varies.length === 0) return secondaryKey;
  // An upstream may be given vouched headers in place of those that other steps see.
  const values = Array.from(new Set([request.headers, forwardedHeaders(request)]), (headers) =>
    JSON.stringify(varies.map((name) => sourcesOf(name, headers, request))),
  );
  return secondaryKey + [...new Set(values)].join();
}

const PUNCTUATION = /[^a-z0-9-]/g;

function sourcesOf(name: string, headers: Request['headers'], request: Request): unknown[] {
  const sources: unknown[] = [Object.hasOwn(headers, name) ? normalize(name, headers[name]) : undefined];
  // A proxy drops what `Connection` names.
  if (headers.connection?.toLowerCase().includes(name)) sources.push('dropped');
  // PHP reads `Accept_Language` and `Accept.Language` as `Accept-Language`.
  const hyphenated = name.replace(PUNCTUATION, '-');
  for (const other in headers) {
    if (other.length === name.length && other !== name && other.replace(PUNCTUATION, '-') === hyphenated)
      sources.push([other, headers[other]]);
  }
  // A proxy writes these itself, or the next one derives them from what it wrote.
  if (/^(forwarded|x-forwarded-for|x-real-ip)$/.test(hyphenated)) sources.push(request.remoteAddress);
  if (hyphenated === 'forwarded' || hyphenated === 'x-forwarded-proto') sources.push(request.ssl);
  if (name === 'via') sources.push(request.protocol);
  return sources;
}

/** Only a header whose syntax is known can be normalised: in any other, a space or a capital may matter. */
function normalize(name: string, value: string | string[] | undefined): string | undefined {
  const text = Array.isArray(value) ? value.join(', ') : value;
  if (text === undefined || !/^accept(-charset|-encoding|-language)?$/.test(name) || text.includes('"')) return text;
  const items = (name === 'accept' ? text : text.toLowerCase())
    .split(',')
    .map((item) =>
      item
        .split(';')
        .map((part) => part.trim())
        .join(';'),
    )
    .filter(Boolean);
  // Servers break ties between languages or types by their order.
  return (name === 'accept-encoding' ? items.sort() : items).join();
}

/** Copies a string. In V8 a substring keeps its whole parent alive, which the size accounting would miss. */
export const ownCopy = (text: string): string => structuredClone(text);

const settingsIds = new WeakMap<Settings, number>();
let lastId = 0;

function idOf(settings: Settings): number {
  if (!settingsIds.has(settings)) settingsIds.set(settings, ++lastId);
  return settingsIds.get(settings) ?? 0;
}
