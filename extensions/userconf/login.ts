/**
 * The organisation's login, for users' rules.
 *
 * The steps in `<login>` are the administrator's, and run wherever a user writes `<requirelogin>`. A request loses its
 * password and login cookie as it enters a site, and only those steps get them back. Likewise, only those steps' own
 * `Set-Cookie` may name the login cookie, and no filter of the user's sees it.
 */
import {
  type Answer,
  type AnswerOf,
  type Context,
  defineTag,
  type Element,
  found,
  HttpError,
  next,
  type Reply,
  type Request,
  type Step,
  stopAll,
  type UserScope,
} from 'ozoned';
import { diagnosis, groupsOf, withheldHeaders, withholdHeaders } from 'ozoned/toolkit';
import type { Feature } from './feature.js';
import { listOf, readSecrets } from './login-secrets.js';

export const LOGIN_CHILDREN = {
  login: {
    description: "The authentication steps that a user's `<requirelogin>` runs.",
    attributes: {
      cookies: {
        description:
          "How the names of the service's cookies start. Users can neither read nor set those. Default with `<authrequest>`: all cookies.",
      },
    },
    children: 'steps',
  },
} as const;

/** Whom a `<requirelogin>` admits. With neither users nor groups, it is everyone who logs in. */
interface Audience {
  readonly users: readonly string[];
  readonly groups: readonly string[];
}

/** Runs the login's steps. If the request goes on, it has their credentials. */
type LogIn = (request: Request, audience: Audience) => Answer;

const logins = new WeakMap<UserScope, LogIn>();

async function admit(request: Request, { users, groups }: Audience): Promise<Answer> {
  const { credentials } = request;
  if (!credentials?.user) {
    request.explain?.('no name is known; this goes on as if the login gave one that is admitted', { assumed: true });
    if (request.explain) return next();
    const cause = '<login> let a visitor pass without a name; for <authrequest>, "user" names the header that has it';
    throw new HttpError(403, 'the login did not say who you are', { cause });
  }
  const isListed = (all: unknown): boolean => Array.isArray(all) && groups.some((group) => all.includes(group));
  if (users.length + groups.length === 0 || users.includes(credentials.user)) return next();
  if (groups.length > 0 && (isListed(credentials.groups) || isListed(await groupsOf(credentials.user)))) return next();
  request.explain?.(`${credentials.user} is not among the users, or in any of the groups`);
  return stopAll(403, { reason: 'your login is not admitted here' });
}

export async function login(children: readonly Element[], context: Context): Promise<Feature> {
  const [first, second] = context.read(children, {
    login: (element) => ({ ...context.attributes(element, LOGIN_CHILDREN.login.attributes), steps: element.children }),
  });
  const [element] = children;
  if (!first || !element) return {};
  if (second) context.fail('<userdirs> has one <login> at most', { element: children[1] ?? element });
  const secrets = readSecrets(element, first.cookies, context);
  /** For each request, whom the `<requirelogin>` that it is at admits. */
  const audiences = new WeakMap<object, Audience>();
  const verdict: Step = {
    handle(request) {
      const audience = audiences.get(request.locals);
      return audience ? admit(request, audience) : next();
    },
  };
  const chain = await context.compile([...first.steps, verdict], { detached: true });
  /** For each request that has entered a site, the cookies of the login's refusal. */
  const visits = new WeakMap<object, string[]>();
  const isReserved = (path: string): boolean => secrets.routes.has(path) || secrets.pages.has(path);

  const logIn: LogIn = (request, audience) => {
    // Only a rewrite or an alias leads here, and the steps would take it for an attempt to log in.
    if (isReserved(request.path)) return stopAll(403, { reason: 'this path belongs to the login' });
    // The user's own <authbasic> may have set any name.
    request.credentials = undefined;
    request.personal = true;
    audiences.set(request.locals, audience);
    const { authorization, cookie } = { ...request.headers, ...withheldHeaders(request) };
    const headers = { ...request.headers, ...(authorization && { authorization }), ...(cookie && { cookie }) };
    const recover = (_: number, response: Reply | undefined): Reply | undefined => {
      const cookies = response?.headers['set-cookie'];
      if (!cookies) return undefined;
      visits.set(request.locals, [cookies].flat());
      return { ...response, headers: { ...response.headers, 'set-cookie': undefined } };
    };
    const { sitePath } = context;
    const subPath = request.path.slice(sitePath.length);
    return { kind: 'sub-result', chain, request: request.with({ headers, sitePath, subPath }), recover };
  };

  function guardCookies({ locals }: Request, response: Reply): AnswerOf<'next' | 'found'> {
    const own = visits.get(locals);
    const given = response.headers['set-cookie'];
    if (!own || (!given && own.length === 0)) return next();
    const kept = [given ?? []].flat().filter((line) => !secrets.isLoginCookie(line.split(';', 1)[0] ?? ''));
    return found({ ...response, headers: { ...response.headers, 'set-cookie': [...kept, ...own] } });
  }

  return {
    prepare({ user }) {
      logins.set(user, logIn);
      return undefined;
    },
    intercept(request) {
      const { path, method } = request;
      if (!isReserved(path)) return undefined;
      // Even on a user's own host name, the login page is the administrator's.
      const logsInOrOut = secrets.routes.has(path) && ['POST', 'PUT', 'DELETE'].includes(method);
      return logsInOrOut ? { kind: 'sub-result', chain, request } : next();
    },
    enter(request) {
      visits.set(request.locals, []);
      return withholdHeaders(request, secrets.removals);
    },
    // After the user's hooks, and before that of <authrequest>, which adds the cookie of a renewed session.
    hooks: { onPreResponse: { method: guardCookies, after: ['outputfilter', 'staticmod'], before: 'revproxy' } },
  };
}

const requirelogin = defineTag({
  description:
    "In a user's file, protects the steps after it with the `<login>` of `<userdirs>`. With both attributes, either admits.",
  userSafe: true,
  yields: true,
  attributes: {
    users: { description: 'The logins to admit, separated by spaces or commas. Default: everyone who logs in.' },
    groups: { description: 'The groups to admit: Unix groups, or those that the service reports.' },
  },
  children: {},
  create({ attributes }, context) {
    const users = readNames(attributes.users, 'users', context);
    const groups = readNames(attributes.groups, 'groups', context);
    const logIn = loginOf(context);
    return { traits: { protects: 'requests' }, handle: (request) => logIn(request, { users, groups }) };
  },
});

function loginOf(context: Context): LogIn {
  const known = context.user && logins.get(context.user);
  if (known) return known;
  if (context.shared(diagnosis).active) {
    context.warn('<requirelogin> closes the site unless the administrator has put a <login> into <userdirs>');
    return () => stopAll(401);
  }
  if (!context.user) {
    const hint = 'Here, write the authentication step itself, such as <authbasic>.';
    return context.fail("<requirelogin> is for users' files", { hint });
  }
  const hint = 'Ask the administrator to put a <login> into <userdirs>, or use <authbasic> with passwords of your own.';
  return context.fail('<requirelogin> needs a <login>, and this server has none for this site', { hint });
}

function readNames(text: string | undefined, attribute: string, context: Context): string[] {
  const names = listOf(text ?? '');
  const forAll = 'Leave it out to admit everyone who logs in.';
  if (text !== undefined && names.length === 0) context.fail(`"${attribute}" is empty`, { attribute, hint: forAll });
  const odd = names.find((name) => /[*|;]|^[@%!]|^valid-user$/.test(name));
  if (odd) {
    const hint = /^[@%]/.test(odd) ? `Write groups="${odd.slice(1)}".` : `List names, as in "ann bob". ${forAll}`;
    context.fail(`"${odd}" is not a name`, { attribute, hint });
  }
  return names;
}

export const LOGIN_TAGS = { requirelogin };
