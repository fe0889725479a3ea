/** What a `<login>` knows its visitors by, and so what users' sites may neither read nor set. */
import type { Context, Element, Headers, Request } from 'ozoned';

/** Steps that only choose, limit or refuse. */
const ANONYMOUS = new Set(['ratelimit', 'forbidden', 'notfound', 'drop', 'redirect']);
const SERVING = new Set(['site', 'static', 'respond', 'revproxy', 'cgi', 'fastcgi', 'php', 'app', 'userdirs']);
/** The cookie of any `<authsession>`. */
const SESSION_COOKIE = /^session-[0-9a-f]{8}$/;
/** Where programs look for the name and groups that a proxy in front has checked. */
const IDENTITY =
  /^(remote-(user|groups|name|email)|x-(remote|forwarded)-(user|groups|email)|x-auth-request-.*|x-authentik-.*)$/;

export interface Secrets {
  /** The paths at which an `<authsession>` logs in and out. */
  readonly routes: ReadonlySet<string>;
  /** The paths of login pages. */
  readonly pages: ReadonlySet<string>;
  /** The changes that take the secrets, and any claim to an identity, out of a request's headers. */
  removals(headers: Request['headers']): Headers | undefined;
  /** Whether a server might read a login cookie from this `NAME=VALUE`. */
  isLoginCookie(pair: string): boolean;
}

/** Servers differ in how they decode a name, and PHP takes `a.b` for `a_b`. */
const fold = (name: string): string =>
  name
    .replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
    .toLowerCase()
    .replace(/[^a-z0-9]/g, '-');

/** A browser sends the nameless cookie `=a=b` as `a=b`, and some servers also split at commas or spaces. */
const namesIn = (pair: string): string[] =>
  pair
    .split('=')
    .slice(0, -1)
    .map((before) => before.trimEnd().split(/[\s,"]/))
    .flatMap((words) => [words.at(-1) ?? '', words.join(' ').trimStart()])
    .map(fold);

export const listOf = (text: string): string[] => text.split(/[\s,]+/).filter(Boolean);

/** The steps, with those in the branches of each `<if>` in its place. */
const leavesOf = (steps: readonly Element[]): Element[] =>
  steps.flatMap((step) =>
    step.name === 'if' ? step.children.slice(1).flatMap((one) => leavesOf(one.children)) : step,
  );

/** `cookies` is that attribute of `login`. */
export function readSecrets(login: Element, cookies: string | undefined, context: Context): Secrets {
  const steps = leavesOf(login.children).filter(({ name }) => !ANONYMOUS.has(name));
  const serving = steps.find(({ name }) => SERVING.has(name));
  if (serving) {
    const hint = 'Move it out of <userdirs>. The host serves a login page like any other.';
    context.fail(`<${serving.name}> cannot stand inside <login>, which serves nothing`, { element: serving, hint });
  }
  if (steps.length === 0) {
    const hint = 'Put <authbasic>, <authsession>, <authrequest> or <clientcert> inside.';
    context.fail('<login> has no authentication step', { element: login, hint });
  }
  const named = (tag: string): Element[] => steps.filter(({ name }) => name === tag);
  const pathsIn = (attribute: string): Set<string> =>
    new Set(
      named('authsession')
        .flatMap(({ attributes }) => attributes[attribute] ?? [])
        .map((path) => (path.startsWith('/') ? path : context.sitePath + path)),
    );

  // A service, or another extension's step, may read any credentials.
  const opaque = steps.find(({ name }) => !['authbasic', 'authsession', 'clientcert'].includes(name));
  const takesBasic = named('authbasic').length > 0;
  const takesAllCookies = opaque !== undefined && cookies === undefined;
  if (takesAllCookies) {
    context.warn(`users' sites can use no cookies, because any might be the one that <${opaque.name}> reads`, {
      element: login,
      hint: 'Name its cookies, as in <login cookies="authelia_session">, or write cookies="" if it has none.',
    });
  }
  const starts = listOf(cookies ?? '').map((name) => {
    if (!/^(\*|[\w!#$%&'+.^`|~-]+\*?)$/.test(name))
      context.fail(`"${name}" is not the name of a cookie`, { element: login, attribute: 'cookies' });
    return fold(name.replace(/\*$/, ''));
  });
  const copied = new Set(named('authrequest').flatMap((step) => copiedBy(step, context)));

  const isLoginCookie = (pair: string): boolean =>
    takesAllCookies ||
    namesIn(pair).some((name) => SESSION_COOKIE.test(name) || starts.some((start) => name.startsWith(start)));

  function removals(headers: Request['headers']): Headers | undefined {
    const { authorization, cookie } = headers;
    const changes: Headers = {};
    for (const name in headers) {
      const plain = name.replace(/[^a-z0-9]/g, '-');
      if (IDENTITY.test(plain) || copied.has(plain)) changes[name] = undefined;
    }
    if (authorization && (opaque || (takesBasic && /^\s*basic/i.test(authorization))))
      changes.authorization = undefined;
    const pairs = cookie?.split(';') ?? [];
    const kept = pairs.filter((pair) => !isLoginCookie(pair));
    if (kept.length < pairs.length) changes.cookie = kept.join(';').trim() || undefined;
    return Object.keys(changes).length > 0 ? changes : undefined;
  }

  return { routes: pathsIn('route'), pages: pathsIn('login'), removals, isLoginCookie };
}

function copiedBy(step: Element, context: Context): string[] {
  const names = listOf(step.attributes.copy ?? '').map(fold);
  const secret = names.find((name) => name === 'authorization' || name === 'cookie');
  if (secret)
    context.fail(`copying "${secret}" would give users the visitor's login`, { element: step, attribute: 'copy' });
  return names;
}
