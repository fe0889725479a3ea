/**
 * Checks that a script socket is the account's own. Its name proves nothing: for an account called `php-fpm`,
 * `/run/php/\1.sock` is Debian's link to the default pool, which runs scripts as `www-data`.
 *
 * A socket is the account's if the account owns it. One that only the server's account can use is accepted too, though
 * it cannot show whose it is, provided that no link leads to it. The socket is held by a descriptor from the check to
 * the connection, so that whoever can write to its folder cannot swap it in between (TOCTOU).
 */
import { existsSync, type Stats } from 'node:fs';
import { open, realpath, stat } from 'node:fs/promises';
import type { Logger, Request } from 'ozoned';
import type { Owner } from './feature.js';

/** Linux's flag for a descriptor that holds a file without opening it. */
const O_PATH = 0o10000000;
const HAS_PROC = process.platform === 'linux' && existsSync('/proc/self/fd');

export interface HeldSocket {
  /** What to connect to, until `release`. */
  readonly path: string;
  readonly realPath: string;
  readonly stats: Stats;
  release(): Promise<void>;
}

/** `undefined` if there is nothing that the server can reach. Without `/proc`, only the path is kept. */
export async function holdSocket(given: string): Promise<HeldSocket | undefined> {
  let release = async (): Promise<void> => {};
  try {
    const handle = HAS_PROC ? await open(given, O_PATH) : undefined;
    if (handle) release = () => handle.close();
    const path = handle ? `/proc/self/fd/${handle.fd}` : await realpath(given);
    const [stats, realPath] = await Promise.all([stat(path), realpath(path)]);
    return { path, realPath, stats, release };
  } catch {
    await release();
    return undefined;
  }
}

/**
 * Why the account's requests must not be sent to this socket, or `undefined` if it may. `ownPart` is the end of the
 * configured path, from the slash before the account's name: links above that are the administrator's.
 */
export function whyForeign(
  { stats, realPath }: HeldSocket,
  uid: number | undefined,
  ownPart: string,
): string | undefined {
  if (!stats.isSocket()) return 'it is not a socket';
  if (stats.uid === uid) return undefined;
  if (!realPath.endsWith(ownPart)) return `it leads to ${realPath}, which belongs to uid ${stats.uid}`;
  if (stats.uid === process.geteuid?.() && (stats.mode & 0o077) === 0) return undefined;
  return `it belongs to uid ${stats.uid}, with mode ${(stats.mode & 0o777).toString(8)}`;
}

interface SocketUse {
  /** Completes "the … of NAME" in messages. */
  readonly purpose: string;
  /** How to make the socket the account's. */
  readonly advice: string;
  /** Refuses even a socket that only the server's account can use. */
  readonly strict?: boolean;
}

/**
 * Makes the function that holds one account's socket, given its absolute path with `\1` for the name. The caller
 * releases it. A fault is explained to the request, and logged when it first appears.
 */
export function socketCheck(owner: Owner, logger: Logger, { purpose, advice, strict }: SocketUse) {
  const named = (template: string): string => template.replaceAll('\\1', () => owner.name);
  /** The last message about each socket. */
  const logged = new Map<string, string>();

  return async function ownSocket(request: Request, template: string): Promise<HeldSocket | 'absent' | 'foreign'> {
    const path = named(template);
    const uid = await owner.uid();
    const held = await holdSocket(path);
    if (!held) return 'absent';
    if (held.stats.uid === uid && held.stats.isSocket()) return held;
    const ownPart = named(template.slice(template.lastIndexOf('/', template.indexOf('\\1'))));
    const why = whyForeign(held, uid, ownPart) ?? (strict ? "it belongs to the server's account" : undefined);
    const fault = why
      ? `${path} is not used for the ${purpose} of ${owner.name}: ${why}`
      : `${path} belongs to the server's account, so nothing shows that it is meant for ${owner.name}`;
    const message = `${fault}. ${advice}`;
    request.explain?.(message);
    if (logged.get(path) !== message) logger[why ? 'error' : 'warn'](message);
    logged.set(path, message);
    if (!why) return held;
    await held.release();
    return 'foreign';
  };
}

export const howToOwn = (name: string): string =>
  `If it runs scripts as ${name}, give it the owner ${name}, the server's group and mode 0660: ` +
  'listen.owner, listen.group and listen.mode in a PHP pool, or SocketUser, SocketGroup and SocketMode in a socket unit.';
