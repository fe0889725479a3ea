import { join, resolve } from 'node:path';
import {
  type Answer,
  type Context,
  type Credentials,
  defineExtension,
  defineTag,
  type Element,
  encodePath,
  found,
  next,
  type Request,
  readPasswordMethods,
  retryWith,
  stopAll,
} from 'ozoned';
import { logWrongPassword } from 'ozoned/toolkit';
import { isCrossSite, readAttempt } from './attempt.js';
import { ensureKey, isOpenToAll } from './key-file.js';
import { checkLogin, type Login } from './logins.js';
import { Sessions } from './sessions.js';

const NO_STORE = { 'cache-control': 'no-store' };
const CHALLENGE = { 'www-authenticate': 'Cookie', ...NO_STORE };

const allSessions = (): Sessions[] => [];

const authsession = defineTag({
  description:
    'Protects the steps after it with a login, kept in a signed cookie; a request without one gets 401. Holds the password methods of `<authbasic>`.',
  attributes: {
    route: {
      required: true,
      description:
        'The path, inside the site, at which POST or PUT logs in with the form or JSON fields `login` and `password`, and DELETE logs out. Without a leading slash it starts at the site.',
    },
    login: {
      description:
        'The path of the login page, written as `route` is. It needs no session, and is sent with the 401 to a GET or HEAD.',
    },
    keyfile: {
      description:
        "The signing key's file, created if missing. Required without `<datadir>`. Default: `session.key` in `<datadir>`.",
    },
    lifetime: {
      type: 'duration',
      default: 24 * 3600,
      min: 1,
      max: 400 * 24 * 3600,
      description: 'Seconds from login to expiry, up to 400 days.',
    },
  },
  children: 'password-methods',
  create({ attributes, children }, context) {
    const { sitePath } = context;
    const checks = readPasswordMethods(children, context).methods;
    const route = readPath(attributes.route, 'route', context);
    if (!route.startsWith(sitePath)) {
      context.fail(`no request for ${route} reaches this site, ${sitePath}`, {
        attribute: 'route',
        hint: 'Without a leading slash, it is relative to the site.',
      });
    }
    const loginPage = attributes.login === undefined ? undefined : readPath(attributes.login, 'login', context);
    const keyFile = locateKey(attributes.keyfile, context);
    const sessions = new Sessions({
      keyFile,
      realm: JSON.stringify([context.host.filter, sitePath, route]),
      methods: JSON.stringify(children.map(contentOf)),
      checks,
      path: sitePath,
      lifetime: Math.ceil(attributes.lifetime),
    });
    register(sessions, context);
    context.neverServe(keyFile);

    /** Requests that get the login page in place of what they asked for. */
    const sentToLogin = new WeakSet<object>();
    /** Requests that have sent the right password. */
    const accepted = new WeakMap<object, Login>();
    const logsIn = ({ path, method }: Request): boolean => path === route && (method === 'POST' || method === 'PUT');

    async function logIn(request: Request): Promise<Credentials | Answer> {
      if (isCrossSite(request)) return stopAll(403, { reason: 'another site cannot log you in' });
      const attempt = await readAttempt(request);
      const login = await checkLogin(checks, attempt, request);
      if (!login) {
        logWrongPassword(attempt.login, request, context);
        return stopAll(401, { headers: CHALLENGE, reason: 'the login or the password is wrong' });
      }
      accepted.set(request.locals, login);
      return { user: login.name, scheme: 'Cookie' };
    }

    function anonymous(request: Request): Answer {
      request.explain?.('the request has no valid session');
      const reads = request.method === 'GET' || request.method === 'HEAD';
      if (reads && request.path === loginPage) return next();
      if (!reads || !loginPage) return stopAll(401, { headers: CHALLENGE });
      sentToLogin.add(request.locals);
      const headers = Object.entries(request.headers).filter(([name]) => !/^(if-.*|range)$/.test(name));
      // A script that routes by the original path would otherwise answer with the protected content.
      const changes = { headers: Object.fromEntries(headers), originalPath: loginPage };
      return retryWith(request.withUrl(encodePath(loginPage)).with(changes));
    }

    return {
      async authenticate(request) {
        if (logsIn(request)) return logIn(request);
        if (request.path === route && request.method === 'DELETE') {
          return { ...found({ headers: NO_STORE, body: 'Logged out\n' }), cookies: [sessions.close(request)] };
        }
        const user = await sessions.userOf(request);
        return user === undefined ? anonymous(request) : { user, scheme: 'Cookie' };
      },
      async handle(request) {
        const user = request.credentials?.user ?? '';
        request.explain?.(`logged in as ${user}`);
        const login = accepted.get(request.locals);
        if (!login || !logsIn(request)) return next();
        const navigates = request.accept.some(({ value }) => value === 'text/html');
        const location = returnUrl(request, sitePath, [route, loginPage]);
        const response = navigates
          ? { status: 303, headers: { ...NO_STORE, location } }
          : { headers: NO_STORE, body: 'Logged in\n' };
        return { ...found(response), cookies: [await sessions.open(user, login, request)] };
      },
      hooks: {
        onPreResponse({ locals }, response) {
          const { status, headers } = response;
          if (sentToLogin.has(locals) && status === 200) {
            const unversioned = { ...headers, etag: undefined, 'last-modified': undefined };
            return found({ ...response, status: 401, headers: { ...unversioned, ...CHALLENGE } });
          }
          // Shared caches do not treat a cookie as private, and a browser must revalidate after a logout.
          const control = String(headers['cache-control'] ?? 'no-cache');
          if (/\b(public|private|no-store)\b/i.test(control)) return next();
          return found({ ...response, headers: { ...headers, 'cache-control': `private, ${control}` } });
        },
      },
    };
  },
});

const contentOf = ({ name, attributes, text, children }: Element): unknown => [
  name,
  Object.entries(attributes).sort(),
  text,
  children.map(contentOf),
];

/** Tags of one realm accept each other's sessions, which is safe only if they have the same password methods. */
function register(sessions: Sessions, context: Context): void {
  const { realm, methods } = sessions.options;
  const all = context.shared(allSessions);
  if (all.some(({ options }) => options.realm === realm && options.methods !== methods)) {
    context.fail('an earlier <authsession> has this route but other logins, and its sessions would count here', {
      attribute: 'route',
      hint: 'Give each a route of its own.',
    });
  }
  all.push(sessions);
}

function readPath(text: string, attribute: string, context: Context): string {
  const path = text.startsWith('/') ? text : context.sitePath + text;
  if (/\/\/|[?#%;]|\/\.\.?(\/|$)/.test(path))
    context.fail(`"${attribute}" must be a plain path of this server, not "${text}"`, { attribute });
  return path;
}

function locateKey(keyFile: string | undefined, context: Context): string {
  const { dataDir } = context.server;
  if (keyFile) return resolve(keyFile);
  if (dataDir) return join(dataDir, 'session.key');
  return context.fail('<authsession> has nowhere to keep its key', {
    hint: 'Add <datadir> inside <server>, or keyfile="..." here.',
  });
}

/** Where a browser goes after logging in: back to the page that showed it the form, if that is one of the site's. */
function returnUrl(
  { headers: { referer = '' }, host }: Request,
  sitePath: string,
  except: (string | undefined)[],
): string {
  const home = encodePath(sitePath);
  if (!URL.canParse(referer)) return home;
  const { hostname, pathname, search } = new URL(referer);
  const own = hostname === host && pathname.startsWith(home) && !/^\/[/\\]/.test(pathname);
  return own && !except.some((path) => path && encodePath(path) === pathname) ? pathname + search : home;
}

export default defineExtension({
  name: 'authsession',
  description: 'keeps visitors logged in with a signed cookie; the password methods of authbasic inside',
  requires: ['authbasic'],
  tags: { authsession },
  hooks: {
    async onPreStart(context) {
      for (const sessions of context.shared(allSessions)) {
        const { keyFile } = sessions.options;
        await ensureKey(keyFile);
        await sessions.key();
        if (await isOpenToAll(keyFile))
          context.logger.warn(`every local user has access to ${keyFile}, and so can forge sessions; chmod o-rw it`);
      }
    },
  },
});
