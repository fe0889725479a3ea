import {
  type Answer,
  type FileTemplate,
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

/** Tells which file a leading part of the path would be, if the rule covers it. */
export type Mapping = (subPath: string) => Promise<(Place & Pick<Script, 'root'>) | undefined>;

const MAX_SEGMENTS = 32;

/** `<cgi root dir>`. */
export function byRoot(root: string, dir: FileTemplate): Mapping {
  const prefix = `${root}/`.replace(/\/+/g, '/').replace(/^\//, '');
  return async (subPath) => {
    const name = subPath.startsWith(prefix) ? pathToFileName(subPath.slice(prefix.length)) : undefined;
    const folder = name ? await findFolder(dir) : undefined;
    return folder && { ...folder, path: `${folder.root}/${name}` };
  };
}

/** `<cgi regexp dir script>`. */
export function byPattern(regexp: Pattern, dir: FileTemplate, script: FileTemplate): Mapping {
  return async (subPath) => {
    const match = regexp.match(subPath);
    const folder = match && (await findFolder(dir, match));
    if (!folder) return undefined;
    const { root } = folder;
    const file = await script.expand(match, root);
    return file?.path.startsWith(root === '/' ? root : `${root}/`) ? { ...folder, path: file.path } : undefined;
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

/** Finds the longest leading part of the path that names a file. The rest is the script's `PATH_INFO`. */
export async function findScript(request: Request, mapping: Mapping): Promise<Script | Answer> {
  const { subPath, sitePath } = request;
  const slashes = Array.from(subPath.matchAll(/\//g), ({ index }) => index).slice(0, MAX_SEGMENTS);
  let why = `the rule does not cover "${subPath}"`;
  for (const end of [subPath.length, ...slashes.reverse()]) {
    const place = await mapping(subPath.slice(0, end));
    if (!place) continue;
    const resolved = await resolveLocalFile(request, place, false);
    const name = pathToFileName(sitePath + subPath.slice(0, end));
    const pathInfo = pathToFileName(subPath.slice(end));
    if (resolved.kind === 'file' && name !== undefined && pathInfo !== undefined) {
      request.explain?.(`the script ${place.path}`);
      return { file: place.path, root: place.root, name, pathInfo };
    }
    // Answering `next` would offer the script's source to a later <static>.
    if (resolved.kind === 'file') return stopAll(404);
    why = 'why' in resolved ? resolved.why : why;
    if (resolved.kind === 'forbidden') {
      request.explain?.(why);
      return next(403);
    }
  }
  request.explain?.(why);
  return next();
}
