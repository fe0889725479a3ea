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
  type Settings,
  type Step,
  stopAll,
} from 'ozoned';
import type { Gateway, Script } from 'ozoned/toolkit';
import { confine } from './confine.js';
import { visiblePrefix } from './domain-aliases.js';
import type { Feature, Owner } from './feature.js';
import { allowScripts, isScript, keepScripts, sourceTest } from './private-files.js';
import { SEE_DOCTOR } from './refusals.js';
import { type HeldSocket, howToOwn, socketCheck } from './script-socket.js';
import { belongsTo, type SocketStarter, socketStarter, starterBeside } from './socket-starter.js';

/** Where one kind of script is run. `\1` in the socket's path is the account's name. */
interface Runner {
  /** Matches the end of such a script's path, which its `PATH_INFO` may follow. */
  readonly script: RegExp;
  readonly extensions: readonly string[];
  readonly socket: string;
}

const NOT_ENABLED = 'scripts are not enabled for this site, or their server is not running';
const FOREIGN =
  "the socket for this site's scripts does not belong to its owner; the server's error log has the details";

const REASONS = { absent: NOT_ENABLED, foreign: FOREIGN };

const endsOf = (script: RegExp, path: string): number[] =>
  path.search(script) < 0 ? [] : Array.from(path.matchAll(script), (match) => match.index + match[0].length);

export const SCRIPT_ATTRIBUTES = {
  php: { description: "`unix:PATH` of each user's php-fpm, with `\\1` for the name." },
  cgi: { description: "`unix:PATH` of each user's FastCGI server for CGI scripts, with `\\1` for the name." },
  cgiextensions: {
    description:
      'The extensions of the files that `cgi` runs, such as `cgi pl py sh`. Their source is never served. Default: `cgi`.',
  },
} as const;

type Attributes = AttributeValues<typeof SCRIPT_ATTRIBUTES>;

export function scripts(attributes: Attributes, context: Context): Feature {
  const runners = readRunners(attributes, context);
  if (runners.length === 0) return {};
  const extensions = runners.flatMap((runner) => runner.extensions);
  const addIndexes = changeSettings(({ defaultIndex }) => ({
    defaultIndex: [...new Set([...defaultIndex, ...extensions.map((extension) => `index.${extension}`)])],
  }));
  const isSource = attributes.cgiextensions === undefined ? undefined : sourceTest(extensions);
  const ask = socketStarter(context.logger);
  return {
    prepare(owner) {
      const keepSource = isSource && keepScripts(owner.user, isSource);
      const settings = keepSource ? (old: Settings) => keepSource(addIndexes(old)) : addIndexes;
      return { settings, last: [scriptStep(runners, owner, ask, context)] };
    },
  };
}

function readCgiExtensions({ cgiextensions, cgi, php }: Attributes, context: Context): string[] {
  if (cgiextensions === undefined) return ['cgi'];
  const fail = (message: string, hint: string): never => context.fail(message, { attribute: 'cgiextensions', hint });
  const example = 'Write cgiextensions="cgi pl py sh".';
  if (cgi === undefined)
    fail('"cgiextensions" has no meaning without "cgi"', 'Add cgi="unix:/run/ozoned-scripts/cgi/\\1.sock".');
  const written = cgiextensions.match(/[^\s,]+/g) ?? fail('"cgiextensions" is empty', example);
  return written.map((word) => {
    const extension = /^(?:\*?\.)?([a-z\d]+)$/i.exec(word)?.[1] ?? fail(`"${word}" is not a file extension`, example);
    if (extension === 'php' && php !== undefined)
      fail('the attribute "php" already runs *.php', 'Leave php out of this list.');
    return extension;
  });
}

function readRunners(attributes: Attributes, context: Context): Runner[] {
  const byKind = { php: ['php'], cgi: readCgiExtensions(attributes, context) };
  return (['php', 'cgi'] as const).flatMap((attribute) => {
    const address = attributes[attribute];
    if (address === undefined) return [];
    if (!/^unix:.*\\1/.test(address)) {
      const hint = `Write ${attribute}="unix:/run/${attribute}/\\1.sock". With one socket for all, users' scripts would share an account.`;
      context.fail(`"${attribute}" must name a Unix socket of each user's own, with \\1 for the name`, {
        attribute,
        hint,
      });
    }
    const extensions = byKind[attribute];
    const folder = attribute === 'cgi' ? '^cgi-bin/[^/]+|' : '';
    const script = new RegExp(`${folder}\\.(${extensions.join('|')})(?=/|$)`, 'g');
    return [{ script, extensions, socket: resolve(address.slice('unix:'.length)) }];
  });
}

/** The step that has a user's own FastCGI server run their scripts. */
function scriptStep(runners: readonly Runner[], owner: Owner, ask: SocketStarter, context: Context): Step {
  const { user } = owner;
  const gateway = context.provided('gateways').get('fastcgi');
  const named = (template: string): string => template.replaceAll('\\1', () => owner.name);
  const ownSocket = socketCheck(owner, context.logger, { purpose: 'scripts', advice: howToOwn(owner.name) });

  /** Tries the part of the path up to each of `ends`, for as long as that is a folder. */
  async function locate(request: Request, [end, ...ends]: readonly number[]): Promise<Answer> {
    if (end === undefined) return next();
    const subPath = request.subPath.slice(0, end);
    const fileName = pathToFileName(subPath);
    const pathInfo = pathToFileName(request.subPath.slice(subPath.length));
    if (fileName === undefined || pathInfo === undefined) return next();
    const place = { path: `${user.localPath}/${fileName}`, base: user.base, untrusted: true };
    const finder = request.with({ settings: allowScripts(request.settings) });
    const options = { pathInfo: request.subPath.slice(subPath.length), logger: context.logger, unreadable: true };
    const resolved = await resolveLocalFile(finder, place, place.path.endsWith('/'), options);
    if (resolved.kind === 'needs-slash') return locate(request, ends);
    if (resolved.kind !== 'file') return next();
    const file = resolved.file.path;
    const name = file.slice(user.localPath.length + 1);
    const runner = runners.find(({ script }) => endsOf(script, name).includes(name.length));
    if (!runner || !isScript(request.settings, file)) return next();
    const visible = visiblePrefix(request, user, context);
    const prefix = pathToFileName(visible) ?? visible;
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
    if (!(await belongsTo(named(runner.socket), uid))) {
      const starter = await starterBeside(named(runner.socket));
      if (starter && request.explain) {
        request.explain(`${starter} would be asked for that socket`);
        return found(() => Promise.reject(new HttpError(403, NOT_ENABLED)));
      }
      if (starter) await ask(starter, owner.name);
    }
    const socket = await ownSocket(request, runner.socket);
    if (socket === 'absent') request.explain?.('nothing listens there', { code: 'no-script-server' });
    if (typeof socket === 'string') return stopAll(403, { reason: REASONS[socket] });
    await socket.release();
    return found(async () => {
      const held = await ownSocket(request, runner.socket);
      if (typeof held === 'string') throw new HttpError(403, REASONS[held]);
      const reply = await send(request, script, held, gateway);
      return { ...reply, headers: confine(reply.headers, encodePath(visiblePrefix(request, user, context))) };
    });
  }

  async function send(request: Request, script: Script, socket: HeldSocket, through: Gateway): Promise<Reply> {
    try {
      return await through(request, script, `unix:${socket.path}`, context);
    } catch (error) {
      // The log should name the socket, and not its descriptor.
      if (error instanceof Error && typeof error.cause === 'string')
        error.cause = error.cause.replaceAll(socket.path, () => socket.realPath);
      throw error;
    } finally {
      await socket.release();
    }
  }

  return {
    handle(request) {
      const { subPath } = request;
      const ends = runners.flatMap(({ script }) => endsOf(script, subPath)).sort((a, b) => a - b);
      if (request.path.endsWith('/')) ends.push(subPath.length);
      return ends.length > 0 ? locate(request, ends) : next();
    },
  };
}
