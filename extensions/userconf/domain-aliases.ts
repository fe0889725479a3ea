/**
 * Makes a user's own domain an alias of their prefix.
 *
 * Before the first host, `www.ann.example/x` becomes a request for `/~ann/x`. So every rule, the administrator's and the
 * user's, sees the one path that a resource has, and none can be avoided by asking under the other name. In the finished
 * response, the prefix is taken out of redirects and cookies again.
 */
import {
  continueWith,
  defineExtension,
  encodePath,
  found,
  type HookAnswer,
  type HostInfo,
  next,
  type Reply,
  type Request,
  type ServerContext,
  slashRedirect,
  type UserScope,
} from 'ozoned';

/** Certificate authorities ask for this, and it is the administrator's to answer. */
const CHALLENGE = /^\/\.well-known\/acme-challenge\/[\w-]+$/;

export interface Alias {
  readonly account: string;
  /** The path of the account's site, with a slash at each end. */
  readonly prefix: string;
  /** The path that all users' sites start with, if they share a host. */
  readonly shared: string | undefined;
  /** Whether the path is the administrator's under every name, as the one that a login form posts to must be. */
  readonly isReserved: (request: Request) => boolean;
  readonly host: HostInfo;
  /** Those on which the `hostfilter` admits the name. `undefined` stands for all. */
  readonly ports: readonly (number | undefined)[];
}

/** By name. Several tags may have one name, as when HTTP and HTTPS have a `<host>` each. */
type Aliases = Map<string, Alias[]>;

const createAliases = (): Aliases => new Map();
export const aliasesOf = (context: ServerContext): Aliases => context.shared(createAliases);

export function aliasFor({ host, port }: Request, aliases: Aliases): Alias | undefined {
  return aliases.get(host)?.find(({ ports }) => ports.includes(undefined) || ports.includes(port));
}

export const domainAliases = defineExtension({
  name: 'userdomains',
  hooks: {
    onRequest(request, context) {
      const alias = aliasFor(request, aliasesOf(context));
      if (!alias || alias.prefix === '/' || CHALLENGE.test(request.path) || alias.isReserved(request)) return next();
      const { prefix } = alias;
      // Pages that link to /~ann/style.css keep working.
      const own = below(request.path, prefix);
      // A WebSocket follows no redirect.
      if (own && request.upgrade) return next();
      if (own) return found({ status: 308, headers: { location: encodePath(own) + searchOf(request.query) } });
      const moved = request.withUrl(encodePath(prefix) + request.rawPath.slice(1) + searchOf(request.query));
      request.explain?.(`${request.host} is the domain of ${alias.account}, so this is ${moved.path}`);
      return continueWith(moved.with({ originalPath: moved.path }));
    },
    onPreResponse(request, response, context) {
      const aliases = aliasesOf(context);
      const alias = aliasFor(request, aliases);
      return alias && alias.prefix !== '/' ? withoutPrefix(request, response, alias, aliases) : next();
    },
  },
  provides: {
    hostNames: {
      userdomains: (host, context) =>
        [...aliasesOf(context)].flatMap(([name, aliases]) => (aliases.some((one) => one.host === host) ? name : [])),
    },
  },
});

/** Where the visitor sees a user's site: at `/` under the user's own domain. */
export function visiblePrefix(request: Request, { prefix }: UserScope, context: ServerContext): string {
  return aliasFor(request, aliasesOf(context)) ? '/' : prefix;
}

/** The request for the user's own steps: its original URL and its origin are those that the visitor sees. */
export function asVisitorSees(request: Request, { prefix }: Alias): Request {
  const { settings, originalRawPath, sitePath, subPath } = request;
  const own = settings.origins ? request.with({ settings: { ...settings, origins: undefined } }) : request;
  // After a rewrite that starts again, the prefix is gone already.
  if (!request.originalPath.startsWith(prefix)) return own;
  const asked = own.withUrl(below(originalRawPath, encodePath(prefix)) ?? originalRawPath);
  const back = asked.with({ originalPath: asked.path }).withUrl(request.rawPath + searchOf(request.query));
  return back.with({ sitePath, subPath });
}

const searchOf = (query: string): string => query && `?${query}`;

/** A URL's path and query without the prefix. It never starts with `//` or `/\`, which would name another host. */
function below(url: string, prefix: string): string | undefined {
  const rest = url.slice(prefix.length - 1);
  if (!url.startsWith(prefix.slice(0, -1)) || !/^($|[/?#])/.test(rest)) return undefined;
  return `/${rest.replace(/^[/\\\s]+/, '')}`;
}

function withoutPrefix(request: Request, response: Reply, alias: Alias, aliases: Aliases): HookAnswer {
  const prefix = encodePath(alias.prefix);
  const url = (written: string): string => {
    const [, origin = '', name = request.host, path = ''] =
      /^((?:https?:)?\/\/([^/:?#]*)(?::\d+)?)?(.*)$/is.exec(written) ?? [];
    if (name.toLowerCase() !== request.host) return written;
    const own = below(path.replace(/^([^?#]*?)\/%7e/i, '$1/~'), prefix);
    if (own) return origin + own;
    // Other users' sites are not under this name.
    const isOthers = alias.shared && written.startsWith(alias.shared) && !aliases.has(alias.host.name);
    return isOthers && written !== slashRedirect(request).headers.location
      ? originOf(alias.host, request.ssl) + written
      : written;
  };
  const translations: Record<string, (value: string) => string> = {
    location: url,
    'content-location': url,
    refresh: (value) => value.replace(/(?<=url=['"]?)[^'"]+/i, url),
    'set-cookie': (value) => value.replace(/(?<=;\s*path\s*=\s*)\/[^;\s]*/gi, (path) => below(path, prefix) ?? path),
  };
  const changed = Object.entries(translations).flatMap(([name, translate]) => {
    const value = response.headers[name];
    if (value === undefined) return [];
    return [[name, typeof value === 'string' ? translate(value) : value.map(translate)] as const];
  });
  if (changed.length === 0) return next();
  return found({ ...response, headers: { ...response.headers, ...Object.fromEntries(changed) } });
}

function originOf({ name, httpPort, httpsPort }: HostInfo, ssl: boolean): string {
  const [scheme, port, usual] = ssl ? ['https', httpsPort, 443] : ['http', httpPort, 80];
  return `${scheme}://${name}${port === usual || /:\d+$/.test(name) ? '' : `:${port}`}`;
}
