import { dirname } from 'node:path';
import { LRUCache } from 'lru-cache';
import { type Awaitable, andThen, type FileTemplate, type Match, type Place, type UserScope } from 'ozoned';

/** Where one user's file is, and what it governs. */
export interface UserPaths {
  readonly file: Place;
  readonly user: UserScope;
  /** A cache key, made of the prefix and both paths. */
  readonly key: string;
}

interface Templates {
  readonly conf: FileTemplate;
  readonly localpath: FileTemplate;
  readonly prefix: { readonly source: string };
}

/** A home can move, so what is derived from it is kept only briefly. */
const KEEP_MS = 5000;

/** Makes the function that finds the paths for a match, or `undefined` if there is no such user. */
export function userPaths({
  conf,
  localpath,
  prefix,
}: Templates): (match: Match, sitePath: string) => Awaitable<UserPaths | undefined> {
  const prefixOf = substitution(prefix.source);
  const usedGroups = new Set((conf.source + localpath.source + prefix.source).match(/\\\d/g));
  const nameOf = substitution(`\0${[...usedGroups].join('\0')}`);
  const known = new LRUCache<string, UserPaths>({
    maxSize: 4_000_000,
    sizeCalculation: ({ key }) => 200 + key.length,
    ttl: KEEP_MS,
  });

  function derive(file: Place, local: Place, path: string): UserPaths {
    const localPath = local.path.replace(/(?<=.)\/$/, '');
    const user = { file: file.path, prefix: path.replace(/\/?$/, '/'), localPath, base: ownersFolder(local, file) };
    const key = [user.prefix, file.path, localPath].join('\0');
    return { file: { path: file.path, base: ownersFolder(file, local) }, user, key };
  }

  return (match, sitePath) => {
    const name = sitePath + nameOf(match);
    return (
      known.get(name) ??
      andThen(conf.expand(match), (file) =>
        andThen(file && localpath.expand(match), (local) => {
          const paths = file && local && derive(file, local, sitePath + prefixOf(match));
          if (paths) known.set(name, paths);
          return paths;
        }),
      )
    );
  };
}

/** `prefix` and `url` are pieces of the normal path, like the text that the groups hold, so nothing needs escaping. */
export function substitution(template: string): (match: Match) => string {
  const parts = template.split(/\\(\d)/);
  return ({ groups }) => {
    const text = parts.reduce((done, part, index) => done + (index % 2 ? (groups[Number(part)] ?? '') : part));
    return text.startsWith('/') ? text.slice(1) : text;
  };
}

/**
 * The folder below which the owner could plant links on the way to `place`. That is the deepest one that it shares
 * with `other`, usually the home, unless the template itself fixes a deeper one.
 */
function ownersFolder(place: Place, other: Place): string {
  let shared = dirname(place.path);
  while (shared.length > place.base.length && !other.path.startsWith(`${shared}/`)) shared = dirname(shared);
  return shared;
}
