import { lstat, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import {
  type Answer,
  type Context,
  encodePath,
  found,
  type Headers,
  next,
  pathToFileName,
  type Request,
  resolveLocalFile,
  type Step,
  stopAll,
  type UserScope,
} from 'ozoned';
import { type Script, whyReserved } from 'ozoned/toolkit';
import { allowScripts, isScript } from './private-files.js';
import { SEE_DOCTOR } from './refusals.js';

/** Where one kind of script is run. `\1` in the socket's path is the account's name. */
export interface Runner {
  /** Matches the path of such a script, up to its `PATH_INFO`. */
  readonly script: RegExp;
  readonly index: string;
  readonly socket: string;
}

const KINDS = {
  php: { script: /^.*?\.php(?=\/|$)/, index: 'index.php' },
  cgi: { script: /^.*?\.cgi(?=\/|$)|^cgi-bin\/[^/]+/, index: 'index.cgi' },
};

export function readRunners(addresses: Record<keyof typeof KINDS, string | undefined>, context: Context): Runner[] {
  return (['php', 'cgi'] as const).flatMap((attribute) => {
    const address = addresses[attribute];
    if (address === undefined) return [];
    if (!/^unix:.*\\1/.test(address)) {
      const hint = `Write ${attribute}="unix:/run/${attribute}/\\1.sock". With one socket for all, users' scripts would share an account.`;
      context.fail(`"${attribute}" must name a Unix socket of each user's own, with \\1 for the name`, {
        attribute,
        hint,
      });
    }
    return [{ ...KINDS[attribute], socket: resolve(address.slice('unix:'.length)) }];
  });
}

interface Owner {
  readonly name: string;
  readonly user: UserScope;
  uid(): Promise<number | undefined>;
}

/** The step that has a user's own FastCGI server run their scripts. */
export function scriptStep(runners: readonly Runner[], owner: Owner, context: Context): Step {
  const { user } = owner;
  const gateway = context.provided('gateways').get('fastcgi');

  async function locate(request: Request, subPath: string): Promise<Answer> {
    const fileName = pathToFileName(subPath);
    const pathInfo = pathToFileName(request.subPath.slice(subPath.length));
    if (fileName === undefined || pathInfo === undefined) return next();
    const place = { path: `${user.localPath}/${fileName}`, base: user.base, untrusted: true };
    const finder = request.with({ settings: allowScripts(request.settings) });
    const resolved = await resolveLocalFile(finder, place, place.path.endsWith('/'));
    if (resolved.kind !== 'file') return next();
    const file = resolved.file.path;
    const name = file.slice(user.localPath.length + 1);
    const runner = runners.find(({ script }) => script.exec(name)?.[0] === name);
    if (!runner || !isScript(request.settings, file)) return next();
    const prefix = pathToFileName(user.prefix) ?? user.prefix;
    return run(request, { file, root: user.localPath, name: prefix + name, pathInfo }, runner);
  }

  async function run(request: Request, script: Script, runner: Runner): Promise<Answer> {
    const socket = runner.socket.replaceAll('\\1', () => owner.name);
    const [uid, stats, server] = await Promise.all([
      owner.uid(),
      stat(script.file),
      lstat(socket).catch(() => undefined),
    ]);
    request.explain?.(`the script ${script.file}, through ${socket}`);
    if (stats.uid !== uid)
      return stopAll(403, { reason: `this script does not belong to the site's owner; ${SEE_DOCTOR}` });
    if (!server || !gateway)
      return stopAll(403, { reason: 'scripts are not enabled for this site, or their server is not running' });
    return found(async () => {
      const reply = await gateway(request, script, `unix:${socket}`, context);
      return { ...reply, headers: confine(reply.headers, encodePath(user.prefix)) };
    });
  }

  return {
    handle(request) {
      const { subPath } = request;
      const [script] = runners
        .flatMap((runner) => runner.script.exec(subPath)?.[0] ?? [])
        .sort((a, b) => a.length - b.length);
      if (script !== undefined) return locate(request, script);
      return request.path.endsWith('/') ? locate(request, subPath) : next();
    },
  };
}

/** Limits a script's headers and cookies to its owner's prefix, as for the rules in a user's file. */
function confine(given: Headers, prefix: string): Headers {
  const headers = Object.fromEntries(Object.entries(given).filter(([name]) => !whyReserved(name)));
  const cookies = [given['set-cookie'] ?? []].flat().map((cookie) => {
    const [pair, ...attributes] = cookie.split(';');
    const kept = attributes.filter((attribute) => !/^\s*domain\s*(=|$)/i.test(attribute));
    const scoped = kept.map((attribute) => {
      const path = /^\s*path\s*=(.*)/is.exec(attribute)?.[1]?.trim();
      return path === undefined || `${path}/`.startsWith(prefix) ? attribute : ` Path=${prefix}`;
    });
    return [pair, ...scoped].join(';');
  });
  return cookies.length > 0 ? { ...headers, 'set-cookie': cookies } : headers;
}
