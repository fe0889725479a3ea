/** What an upstream or a script is told of a request's headers. */
import type { Headers } from '../api/reply.js';
import type { Request } from '../api/request.js';

const vouched = new WeakMap<object, Headers>();
const withheld = new WeakMap<object, Headers>();

/** Carries vouched headers over to a copy that has `locals` of its own. */
export function inheritVouchedHeaders(request: Request, copy: Request): void {
  const trusted = vouched.get(request.locals);
  if (trusted) vouched.set(copy.locals, trusted);
}

/**
 * The headers to pass on. Entity tags that a filter has changed are changed back, and configured and vouched headers hold.
 *
 * @example
 * const headers = forwardedHeaders(request);
 */
export function forwardedHeaders({ headers: given, configuredHeaders, locals, settings }: Request): Request['headers'] {
  const trusted = vouched.get(locals);
  let headers = configuredHeaders ? replaceHeaders(given, configuredHeaders) : given;
  if (trusted) headers = replaceHeaders(headers, trusted);
  for (const name of settings.etagSuffixes ? ['if-match', 'if-none-match'] : []) {
    const tags = headers[name];
    if (typeof tags !== 'string') continue;
    const plain = tags.replace(/-[^-",]+(?=("|$)\s*(,|$))/g, (end) =>
      settings.etagSuffixes?.includes(end) ? '' : end,
    );
    headers = { ...headers, [name]: plain };
  }
  return headers;
}

/**
 * A copy of the request with these headers in place of the client's, who can neither forge nor remove them; `undefined`
 * removes one. Upstreams and scripts get them even after the enclosing site has ended, and a cache takes them for the
 * client's identity. Names are in lower case.
 *
 * @example
 * continueWith(vouchHeaders(request, { 'remote-user': 'ann' }))
 */
export function vouchHeaders(request: Request, headers: Headers): Request {
  request.personal = true;
  vouched.set(request.locals, { ...vouched.get(request.locals), ...headers });
  return request.with({ headers: replaceHeaders(request.headers, headers) });
}

/**
 * Like `vouchHeaders`, for headers that are no identity. They end with the enclosing site, and a later cache has them in
 * its key.
 *
 * @example
 * continueWith(configureHeaders(request, { 'x-real-ip': request.remoteAddress }))
 */
export function configureHeaders(request: Request, headers: Headers): Request {
  // The later of two steps decides, even if the earlier one has vouched for the header.
  const trusted = vouched.get(request.locals);
  const overridden = Object.entries(headers).filter(([name]) => trusted && Object.hasOwn(trusted, name));
  if (overridden.length > 0) vouched.set(request.locals, { ...trusted, ...Object.fromEntries(overridden) });
  return request.with({
    headers: replaceHeaders(request.headers, headers),
    configuredHeaders: { ...request.configuredHeaders, ...headers },
  });
}

/**
 * A copy of the request for steps that must not see some of its headers. `changesTo` gives what takes their place, where
 * `undefined` removes one. Only a step that asks `withheldHeaders` still gets them.
 *
 * @example
 * const inside = withholdHeaders(request, () => ({ authorization: undefined }));
 */
export function withholdHeaders(
  request: Request,
  changesTo: (headers: Request['headers']) => Headers | undefined,
): Request {
  const { headers, configuredHeaders, locals } = request;
  const changes = Object.entries(changesTo(headers) ?? {});
  if (changes.length === 0) return request;
  withheld.set(locals, Object.fromEntries(changes.map(([name]) => [name, headers[name]])));
  const kept = Object.entries({ ...headers, ...Object.fromEntries(changes) }).filter(
    ([, value]) => value !== undefined,
  );
  // `forwardedHeaders` would put a configured value back.
  const configured = changes.filter(([name]) => configuredHeaders && Object.hasOwn(configuredHeaders, name));
  return request.with({
    headers: Object.fromEntries(kept),
    configuredHeaders: configuredHeaders && { ...configuredHeaders, ...Object.fromEntries(configured) },
  });
}

/**
 * The headers that `withholdHeaders` has changed, as they were. They are for checking credentials, never for passing on.
 *
 * @example
 * const authorization = request.headers.authorization ?? withheldHeaders(request).authorization;
 */
export function withheldHeaders({ locals }: Request): Request['headers'] {
  return withheld.get(locals) ?? {};
}

/** PHP reads `Remote_User` and `Remote.User` as `Remote-User`, and some CGI servers do so with any punctuation. */
const hyphenated = (name: string): string => name.toLowerCase().replace(/[^a-z0-9]/g, '-');

function replaceHeaders(given: Request['headers'], trusted: Headers): Request['headers'] {
  const replaced = new Set(Object.keys(trusted).map(hyphenated));
  const isReplaced = (name: string): boolean => replaced.has(hyphenated(name.trim()));
  // A proxy drops whatever `Connection` names.
  const connection = given.connection
    ?.split(',')
    .filter((name) => !isReplaced(name))
    .join();
  const kept = Object.entries({ ...given, connection }).filter(([name]) => !isReplaced(name));
  return Object.fromEntries([...kept, ...Object.entries(trusted)].filter(([, value]) => value !== undefined));
}
