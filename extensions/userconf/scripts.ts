import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import {
  type Answer,
  type AttributeValues,
  type Context,
  changeSettings,
  encodePath,
  found,
  HttpError,
  next,
  pathToFileName,
  type Reply,
  type Request,
  resolveLocalFile,
  type Step,
  stopAll,
} from 'ozoned';
import type { Gateway, Script } from 'ozoned/toolkit';
import { confine } from './confine.js';
import type { Feature, Owner } from './feature.js';
import { allowScripts, isScript } from './private-files.js';
import { SEE_DOCTOR } from './refusals.js';
import { type HeldSocket, howToOwn, socketCheck } from './script-socket.js';

/** Where one kind of script is run. `\1` in the socket's path is the account's name. */
interface Runner {
  /** Matches the path of such a script, up to its `PATH_INFO`. */
  readonly script: RegExp;
  readonly index: string;
  readonly socket: string;
}

const NOT_ENABLED = 'scripts are not enabled for this site, or their server is not running';
const FOREIGN =
  "the socket for this site's scripts does not belong to its owner; the server's error log has the details";

const REASONS = { absent: NOT_ENABLED, foreign: FOREIGN };

const KINDS = {
  php: { script: /^.*?\.php(?=\/|$)/, index: 'index.php' },
  cgi: { script: /^.*?\.cgi(?=\/|$)|^cgi-bin\/[^/]+/, index: 'index.cgi' },
};

export const SCRIPT_ATTRIBUTES = {
  php: { description: "`unix:PATH` of each user's php-fpm, with `\\1` for the name." },
  cgi: { description: "`unix:PATH` of each user's FastCGI server for CGI scripts, with `\\1` for the name." },
} as const;

export function scripts(attributes: AttributeValues<typeof SCRIPT_ATTRIBUTES>, context: Context): Feature {
  const runners = readRunners(attributes, context);
  if (runners.length === 0) return {};
  const settings = changeSettings(({ defaultIndex }) => ({
    defaultIndex: [...new Set([...defaultIndex, ...runners.map(({ index }) => index)])],
  }));
  return { prepare: (owner) => ({ settings, last: [scriptStep(runners, owner, context)] }) };
}

function readRunners(addresses: Record<keyof typeof KINDS, string | undefined>, context: Context): Runner[] {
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

/** The step that has a user's own FastCGI server run their scripts. */
function scriptStep(runners: readonly Runner[], owner: Owner, context: Context): Step {
  const { user } = owner;
  const gateway = context.provided('gateways').get('fastcgi');
  const named = (template: string): string => template.replaceAll('\\1', () => owner.name);
  const ownSocket = socketCheck(owner, context.logger, { purpose: 'scripts', advice: howToOwn(owner.name) });

  async function locate(request: Request, subPath: string): Promise<Answer> {
    const fileName = pathToFileName(subPath);
    const pathInfo = pathToFileName(request.subPath.slice(subPath.length));
    if (fileName === undefined || pathInfo === undefined) return next();
    const place = { path: `${user.localPath}/${fileName}`, base: user.base, untrusted: true };
    const finder = request.with({ settings: allowScripts(request.settings) });
    const options = { pathInfo: request.subPath.slice(subPath.length), logger: context.logger };
    const resolved = await resolveLocalFile(finder, place, place.path.endsWith('/'), options);
    if (resolved.kind !== 'file') return next();
    const file = resolved.file.path;
    const name = file.slice(user.localPath.length + 1);
    const runner = runners.find(({ script }) => script.exec(name)?.[0] === name);
    if (!runner || !isScript(request.settings, file)) return next();
    const prefix = pathToFileName(user.prefix) ?? user.prefix;
    return run(request, { file, root: user.localPath, name: prefix + name, pathInfo }, runner);
  }

  async function run(request: Request, script: Script, runner: Runner): Promise<Answer> {
    const [uid, stats] = await Promise.all([owner.uid(), stat(script.file)]);
    request.explain?.(`the script ${script.file}, through ${named(runner.socket)}`, {
      code: 'script',
      path: script.file,
    });
    if (stats.uid !== uid)
      return stopAll(403, { reason: `this script does not belong to the site's owner; ${SEE_DOCTOR}` });
    if (!gateway) return stopAll(403, { reason: NOT_ENABLED });
    // The response may never be asked for, as in `explain`, so it holds the socket by itself.
    const socket = await ownSocket(request, runner.socket);
    if (socket === 'absent') request.explain?.('nothing listens there', { code: 'no-script-server' });
    if (typeof socket === 'string') return stopAll(403, { reason: REASONS[socket] });
    await socket.release();
    return found(async () => {
      const held = await ownSocket(request, runner.socket);
      if (typeof held === 'string') throw new HttpError(403, REASONS[held]);
      const reply = await send(request, script, held, gateway);
      return { ...reply, headers: confine(reply.headers, encodePath(user.prefix)) };
    });
  }

  async function send(request: Request, script: Script, socket: HeldSocket, through: Gateway): Promise<Reply> {
    try {
      return await through(request, script, `unix:${socket.path}`, context);
    } catch (error) {
      // The log should name the socket, and not its descriptor.
      const { cause } = error as Error;
      if (cause instanceof Error) cause.message = cause.message.replace(socket.path, () => socket.realPath);
      throw error;
    } finally {
      await socket.release();
    }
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
