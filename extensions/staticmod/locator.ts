import { existsSync } from 'node:fs';
import { dirname, isAbsolute, resolve } from 'node:path';
import {
  type Awaitable,
  andThen,
  type Context,
  type FileTemplate,
  type Pattern,
  type Place,
  pathToFileName,
  type Request,
} from 'ozoned';
import type { Served } from 'ozoned/toolkit';

/** Tells which file a request asks for, if any. */
type Locator = (request: Request) => Awaitable<Place | undefined>;

interface Attributes {
  readonly dir: string | undefined;
  readonly regexp: Pattern | undefined;
  readonly dest: FileTemplate | undefined;
  readonly root: FileTemplate | undefined;
  readonly code: Pattern | undefined;
}

export function createLocator({ dir, regexp, dest, root, code }: Attributes, context: Context): Locator {
  if (root && context.user) context.fail(`"root" is not allowed in a user's file`, { attribute: 'root' });
  if (dir !== undefined && !(regexp || dest || root || code)) return inFolder(dir, context);
  if (dir === undefined && dest && (regexp || code)) return byTemplate(regexp, dest, root, context);
  const hint = 'Write <static dir="..."/>, <static regexp="..." dest="..."/> or <static code="..." dest="..."/>.';
  return context.fail('<static> needs either "dir" alone, or "dest" with "regexp" or "code"', { hint });
}

/** What the step serves, for its traits. */
export function served({ dir, regexp, dest }: Attributes, { user }: Context): Served {
  const from = user?.localPath ?? '';
  if (!dest) return { folder: resolve(from, dir ?? '') };
  return { pattern: regexp, file: dest.source.startsWith('$u(') ? dest.source : resolve(from, dest.source) };
}

function inFolder(dir: string, context: Context): Locator {
  const placeOf = placesIn(dir, context);
  return ({ subPath, explain }) => {
    const name = pathToFileName(subPath);
    if (name !== undefined) return placeOf(name);
    explain?.('no file can have this name');
    return undefined;
  };
}

/** Checks the attribute `dir`, and makes the function that tells the place of a name below it. */
export function placesIn(dir: string, context: Context): (name: string) => Place {
  const { user } = context;
  if (user && (isAbsolute(dir) || dir.split('/').includes('..') || dir.includes('$u('))) {
    context.fail(`a user's file can only name folders inside the site's own, not "${dir}"`, { attribute: 'dir' });
  }
  if (!user && dir === '')
    context.fail('"dir" is empty', { attribute: 'dir', hint: 'Write "." for the working directory.' });
  const folder = resolve(user?.localPath ?? '', dir);
  // With a final slash, only a folder exists.
  if (!user && !existsSync(`${folder}/`))
    context.warn(`${folder} is not a folder that can be reached`, { attribute: 'dir' });
  // `join` makes a flat string. V8 would keep a concatenation in its pieces, and gather them for each request.
  const prefix = folder === '/' ? folder : [folder, ''].join('/');
  const base = user?.base ?? folder;
  const written = dir.replace(/\/?$/, '/');
  const spelling = user || written === prefix ? undefined : { folder: prefix, written };
  return (name) => ({ path: prefix + name, base, untrusted: user !== undefined, spelling });
}

function byTemplate(
  regexp: Pattern | undefined,
  dest: FileTemplate,
  root: FileTemplate | undefined,
  { user }: Context,
): Locator {
  return ({ subPath, explain }) => {
    const match = regexp?.match(subPath);
    if (regexp && !match) {
      explain?.(`"${subPath}" does not match ${regexp.source}`);
      return undefined;
    }
    return andThen(dest.expand(match, user?.localPath), (place) => {
      if (!place) explain?.(`${dest.source} names no file: the user is unknown, or the path climbs with ".."`);
      if (place && user) return { path: place.path, base: user.base, untrusted: true };
      if (!place || !root) return place;
      return andThen(root.expand(match), (top) => top && { ...place, base: dirname(top.path), untrusted: true });
    });
  };
}
