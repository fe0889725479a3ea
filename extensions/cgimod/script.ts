import { dirname } from 'node:path';
import {
  type Answer,
  type FileTemplate,
  type Logger,
  type Match,
  next,
  type Pattern,
  type Place,
  pathToFileName,
  type Request,
  resolveLocalFile,
  stopAll,
} from 'ozoned';
import type { Script } from 'ozoned/toolkit';
import { type ScriptCall, toBytes } from './environment.js';

/** Finds the script for a request, or the answer to give without running one. */
export type Locator = (request: Request) => Promise<ScriptCall | Answer>;

/** Tells which file a leading part of the path would be, if the rule covers it. */
type Mapping = (subPath: string) => Promise<(Place & Pick<Script, 'root'>) | undefined>;

const MAX_SEGMENTS = 32;

/** Whether the request is for the site's own path, without the final slash. */
export const isBarePath = ({ path, sitePath }: Request): boolean => `${path}/` === sitePath;

/** `<cgi root dir>`. */
export function byRoot(root: string, dir: FileTemplate, logger: Logger): Locator {
  const prefix = `${root}/`.replace(/\/+/g, '/').replace(/^\//, '');
  return byMapping(logger, async (subPath) => {
    const name = subPath.startsWith(prefix) ? pathToFileName(subPath.slice(prefix.length)) : undefined;
    const folder = name ? await findFolder(dir) : undefined;
    return folder && { ...folder, path: `${folder.root}/${name}` };
  });
}

/** `<cgi regexp dir script>`. */
export function byPattern(regexp: Pattern, dir: FileTemplate, script: FileTemplate, logger: Logger): Locator {
  return byMapping(logger, async (subPath) => {
    const match = regexp.match(subPath);
    const folder = match && (await findFolder(dir, match));
    if (!folder) return undefined;
    const { root } = folder;
    const file = await script.expand(match, root);
    return file?.path.startsWith(root === '/' ? root : `${root}/`) ? { ...folder, path: file.path } : undefined;
  });
}

/** `<cgi program>`. The administrator names the file, so hiding rules and the link policy do not apply. */
export function byProgram(file: string): Locator {
  return async (request) => {
    const name = pathToFileName(request.sitePath.slice(0, -1));
    if (name === undefined) return stopAll(404);
    return withPathInfo(request, { file, root: dirname(file), name }, isBarePath(request) ? '' : `/${request.subPath}`);
  };
}

async function findFolder(
  dir: FileTemplate,
  match?: Match,
): Promise<(Omit<Place, 'path'> & { root: string }) | undefined> {
  const folder = await dir.expand(match);
  if (!folder) return undefined;
  const root = folder.path.replace(/(?<=.)\/$/, '');
  // A folder whose name comes from the request or from a home directory is itself subject to the link policy.
  return { root, base: /\\\d|\$u\(/.test(dir.source) ? folder.base : root, spelling: folder.spelling };
}

/** The path itself, and then what stands before each of its slashes, the longest first. */
export function leadingParts(subPath: string): string[] {
  const slashes = Array.from(subPath.matchAll(/\//g), ({ index }) => index).slice(0, MAX_SEGMENTS);
  return [subPath, ...slashes.reverse().map((end) => subPath.slice(0, end))];
}

/** Gives a script the `rest` of the normal path as its `PATH_INFO`, with every escape decoded, `%2F` too. */
export function withPathInfo(request: Request, script: Omit<Script, 'pathInfo'>, rest: string): ScriptCall | Answer {
  const pathInfoBytes = toBytes(rest)
    .replace(/%([0-9A-F]{2})/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
    .replace(/\/+/g, '/');
  // Scripts append it to the name of a folder, and trust the server to have resolved dot segments.
  if (/\/\.\.?(\/|$)/.test(pathInfoBytes)) {
    request.explain?.('PATH_INFO would have "." or ".." in it');
    return stopAll(404);
  }
  request.explain?.(`the script ${script.file}`);
  return { ...script, pathInfo: Buffer.from(pathInfoBytes, 'latin1').toString(), pathInfoBytes };
}

/** Finds the longest leading part of the path that names a file. The rest is the script's `PATH_INFO`. */
function byMapping(logger: Logger, mapping: Mapping): Locator {
  return async (request) => {
    const { subPath, sitePath } = request;
    let why = `the rule does not cover "${subPath}"`;
    for (const part of leadingParts(subPath)) {
      const place = await mapping(part);
      if (!place) continue;
      const resolved = await resolveLocalFile(request, place, false, { pathInfo: subPath.slice(part.length), logger });
      if (resolved.kind === 'file') {
        const name = pathToFileName(isBarePath(request) ? request.path : sitePath + part);
        // Answering `next` would offer the script's source to a later <static>.
        if (name === undefined) return stopAll(404);
        return withPathInfo(request, { file: place.path, root: place.root, name }, subPath.slice(part.length));
      }
      why = 'why' in resolved ? resolved.why : why;
      if (resolved.kind === 'forbidden') {
        request.explain?.(why);
        return next(403);
      }
    }
    request.explain?.(why);
    return next();
  };
}
