/**
 * Decides what `<php>` does with a path. In order: a script with its `PATH_INFO`, a file or a folder's index, and the
 * front controller. Files are looked up under the configured name of the folder, which is what hiding rules are written
 * for; PHP is given the folder's real path, or `remotedir`.
 */
import { realpath } from 'node:fs/promises';
import { basename } from 'node:path';
import {
  type Answer,
  changeSettings,
  found,
  type Logger,
  localFileResponse,
  lookUpFile,
  next,
  type Place,
  pathToFileName,
  type Request,
  resolveLocalFile,
  slashRedirect,
  stopAll,
} from 'ozoned';
import { isDotfile, isScriptSource } from 'ozoned/toolkit';
import type { ScriptCall } from './environment.js';
import { isBarePath, type Locator, leadingParts, withPathInfo } from './script.js';

const INDEX = 'index.php';
const BACKUP = /(~|\.(bak|old|orig|save|sw[op]))$/i;

const isScript = (path: string): boolean => path.endsWith('.php');
const isPrivate = (path: string): boolean => isDotfile(path) || isScriptSource(path) || BACKUP.test(path);

const withPhpIndex = changeSettings(({ defaultIndex }) => ({
  defaultIndex: defaultIndex.includes(INDEX) ? defaultIndex : [INDEX, ...defaultIndex],
}));
const withoutPrivateEntries = changeSettings(({ hidden }) => ({
  hidden: [...hidden, (path) => isPrivate(basename(path)) && !path.endsWith('/')],
}));

/** Whether `name` can be a front controller: a script inside the folder. */
export const isFrontController = (name: string): boolean => isScript(name) && !/^\/|(^|\/)\./.test(name);

interface PhpSite {
  /** The folder as the configuration spells it. */
  readonly dir: string;
  /** The folder as php-fpm sees it. */
  readonly remotedir: string | undefined;
  /** Empty if there is no front controller. */
  readonly fallback: string;
}

/** `folder` is absolute. */
export function phpLocator(folder: string, { dir, remotedir, fallback }: PhpSite, logger: Logger): Locator {
  const prefix = folder.replace(/\/?$/, '/');
  const spelling = { folder: prefix, written: dir.replace(/\/?$/, '/') };
  const placeOf = (name: string): Place => ({ path: prefix + name, base: folder, spelling });
  const named = fallback ? prefix + fallback : undefined;

  async function script(request: Request, name: string, rest = ''): Promise<ScriptCall | Answer> {
    // The opcode cache goes by path, so a link to the current release must not hide that the release has changed.
    const root = remotedir ?? (await realpath(folder).catch(() => undefined));
    const site = pathToFileName(request.sitePath);
    if (root === undefined || site === undefined) return stopAll(404);
    return withPathInfo(request, { file: root.replace(/\/?$/, '/') + name, root, name: site + name }, rest);
  }

  /** `undefined` if there is no such script. */
  async function scriptAt(request: Request, name: string, rest?: string): Promise<ScriptCall | Answer | undefined> {
    const resolved = await resolveLocalFile(request, placeOf(name), false, { pathInfo: rest, named, logger });
    if (resolved.kind === 'file') return script(request, name, rest);
    if ('why' in resolved) request.explain?.(resolved.why);
    return resolved.kind === 'forbidden' ? next(403) : undefined;
  }

  /** `undefined` if there is no such file, and no folder with an index or a listing. */
  async function fileAt(request: Request, name: string): Promise<ScriptCall | Answer | undefined> {
    const place = placeOf(name);
    const resolved = await resolveLocalFile(request.with({ settings: withPhpIndex(request.settings) }), place, true, {
      named,
      logger,
    });
    if ('why' in resolved) {
      request.explain?.(resolved.why);
      return resolved.kind === 'forbidden' ? next(403) : undefined;
    }
    const reads = request.method === 'GET' || request.method === 'HEAD';
    const isFolder = resolved.kind === 'directory' || resolved.file.path !== place.path;
    // A site that lets its bare path in wants the application to answer it.
    const runsAnyway = isBarePath(request) && resolved.kind === 'file' && isScript(resolved.file.path);
    if (isFolder && !request.path.endsWith('/') && !runsAnyway) {
      request.explain?.(`${place.path} is a directory`);
      return found({ ...slashRedirect(request), status: reads ? 301 : 308 });
    }
    if (resolved.kind === 'file') {
      const own = resolved.file.path.slice(prefix.length);
      if (isFolder && isScript(own)) return script(request, own);
      if (isPrivate(own) || (await linksToPrivate(request, placeOf(own)))) return refuse(request, own);
    }
    if (!reads) return next(405, { headers: { allow: 'GET, HEAD' } });
    request.explain?.(resolved.kind === 'file' ? `the file ${resolved.file.path}` : `a listing of ${place.path}`);
    if (resolved.kind === 'file') return found(localFileResponse(request, resolved));
    return found(() =>
      localFileResponse(request.with({ settings: withoutPrivateEntries(request.settings) }), resolved),
    );
  }

  async function linksToPrivate(request: Request, place: Place): Promise<boolean> {
    const lookup = await lookUpFile(request, place);
    if (lookup.kind !== 'file') return true;
    if (lookup.realPath === place.path) return false;
    // The administrator chose the path to the folder, so only the rest is tested.
    const root = `${await realpath(folder).catch(() => folder)}/`;
    return isPrivate(lookup.realPath.startsWith(root) ? lookup.realPath.slice(root.length) : basename(lookup.realPath));
  }

  return async (request) => {
    const { subPath } = request;
    for (const part of leadingParts(subPath).filter(isScript)) {
      const name = pathToFileName(part);
      if (name === undefined || isDotfile(name)) continue;
      const outcome = await scriptAt(request, name, subPath.slice(part.length));
      if (outcome) return outcome;
    }
    if (isDotfile(subPath)) return refuse(request, subPath);
    const name = pathToFileName(subPath);
    const outcome = name === undefined ? undefined : await fileAt(request, name);
    return outcome ?? (fallback ? await scriptAt(request, fallback) : undefined) ?? next();
  };
}

/** Answering `next` would offer the file to a later `<static>`. */
function refuse(request: Request, name: string): Answer {
  request.explain?.(`${name} is a source, a backup or a dotfile, and is never sent`);
  return stopAll(404);
}
