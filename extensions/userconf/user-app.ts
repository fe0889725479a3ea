/** Passes requests to a user's own long-running program. */
import { resolve } from 'node:path';
import {
  type AttributeValues,
  type Context,
  defineTag,
  encodePath,
  found,
  HttpError,
  type Reply,
  type Request,
  type UserScope,
} from 'ozoned';
import { configureHeaders, diagnosis, forwardedUrl, Semaphore } from 'ozoned/toolkit';
import { confine } from './confine.js';
import { visiblePrefix } from './domain-aliases.js';
import type { Feature, Owner } from './feature.js';
import { socketCheck } from './script-socket.js';

/** For one account in one worker. Each kind has its own, so that idle WebSockets do not keep pages out. */
const MAX_REQUESTS = 128;
const MAX_WEBSOCKETS = 256;

export const APP_ATTRIBUTES = {
  app: {
    requires: ['revproxy'],
    description: "`unix:PATH` of each user's own HTTP server, with `\\1` for the name. `<userapp>` uses it.",
  },
} as const;

interface App {
  readonly socket: string;
  send(request: Request, target: string): Promise<Reply>;
}

const apps = new WeakMap<UserScope, () => App>();

export function userApps({ app }: AttributeValues<typeof APP_ATTRIBUTES>, context: Context): Feature {
  if (app === undefined) return {};
  if (!/^unix:.*\\1/.test(app)) {
    const hint = 'Write app="unix:/srv/apps/\\1/app.sock". Any account could listen on a TCP port.';
    context.fail(`"app" must name a Unix socket of each user's own, with \\1 for the name`, { attribute: 'app', hint });
  }
  if (/^unix:~|\$u\(|\\[02-9]/.test(app)) {
    const hint = 'Write the whole path, as in app="unix:/home/\\1/app.sock".';
    context.fail('only \\1 is replaced in "app"', { attribute: 'app', hint });
  }
  const template = resolve(app.slice('unix:'.length));
  // By the account's name, since one account may have several sites.
  const byName = new Map<string, App>();
  const appOf = (owner: Owner): App => {
    const known = byName.get(owner.name) ?? newApp(template, owner, context);
    byName.set(owner.name, known);
    return known;
  };
  return {
    prepare(owner) {
      apps.set(owner.user, () => appOf(owner));
      return undefined;
    },
  };
}

function newApp(template: string, owner: Owner, context: Context): App {
  const socket = template.replaceAll('\\1', () => owner.name);
  const advice = `The program that creates it must run as ${owner.name}.`;
  const ownSocket = socketCheck(owner, context.logger, { purpose: 'application', advice, strict: true });
  // The path may lead to a mount that hangs, which must not take all of the file threads.
  const checks = new Semaphore(1);
  const open = { requests: 0, webSockets: 0 };

  function count(request: Request): void {
    const [kind, limit] = request.upgrade
      ? (['webSockets', MAX_WEBSOCKETS] as const)
      : (['requests', MAX_REQUESTS] as const);
    if (open[kind] >= limit)
      throw new HttpError(503, "this site's application is busy", { headers: { 'retry-after': '1' } });
    open[kind] += 1;
    request.defer(() => open[kind]--);
  }

  async function send(request: Request, target: string): Promise<Reply> {
    const relay = context.provided('relays').get('http');
    if (!relay) throw new HttpError(500, undefined, { cause: '<userapp> needs the extension revproxy' });
    count(request);
    await checks.acquire({ signal: request.signal });
    const held = await ownSocket(request, template).finally(() => checks.release());
    if (held === 'foreign')
      throw new HttpError(403, "the socket of this site's application does not belong to its owner");
    if (held === 'absent') {
      const cause = `there is no socket ${socket}, or the server may not enter its folder`;
      throw new HttpError(502, "this site's application is not running", { cause });
    }
    try {
      return await relay(request, { socketPath: held.path, label: socket, target }, context);
    } finally {
      await held.release();
    }
  }

  return { socket, send };
}

/** The request with the visitor's name, which no client can forge, and without a password that the server has checked. */
function introduced(request: Request, prefix: string | undefined): Request {
  const { credentials } = request;
  return configureHeaders(request, {
    'remote-user': credentials && Buffer.from(credentials.user).toString('latin1'),
    'x-forwarded-prefix': prefix,
    ...(credentials?.scheme === 'Basic' && { authorization: undefined }),
  });
}

const userapp = defineTag({
  description:
    "In a user's file, passes the site's requests and WebSockets to their own program, at the `app` of `<userdirs>`.",
  userSafe: true,
  yields: true,
  attributes: {
    strip: {
      type: 'boolean',
      default: false,
      description: "Removes the site's path from the URL, and sends it as `X-Forwarded-Prefix`.",
    },
  },
  children: {},
  create({ attributes: { strip } }, context) {
    const { user, sitePath } = context;
    if (!user)
      return context.fail("<userapp> is for users' files", { hint: 'Here, write <revproxy to="unix:PATH"/>.' });
    const traits = { serves: {} };
    const app = apps.get(user)?.();
    if (!app) {
      if (!context.shared(diagnosis).active) {
        const hint = 'Ask the administrator to add app="unix:/srv/apps/\\1/app.sock" to <userdirs>.';
        context.fail('<userapp> needs a socket, and this server has none for this site', { hint });
      }
      context.warn('<userapp> closes the site unless the administrator has given <userdirs> an "app"');
      return { traits, handle: () => found({}) };
    }
    return {
      traits,
      handle(request) {
        const target = forwardedUrl(request, strip ? 'below-site' : 'whole');
        request.explain?.(`${target} to ${app.socket}`);
        const prefix = visiblePrefix(request, user, context);
        const stripped = (strip && encodePath(prefix + sitePath.slice(user.prefix.length)).slice(0, -1)) || undefined;
        return found(async () => {
          const reply = await app.send(introduced(request, stripped), target);
          return { ...reply, headers: confine(reply.headers, encodePath(prefix)) };
        });
      },
    };
  },
});

export const APP_TAGS = { userapp };
