/**
 * Asks for an account's script socket when it is first needed, so that nobody has to list the accounts.
 *
 * The folder of the sockets may hold one called `.start`, as with the units in etc/ozoned-scripts/. It is sent the
 * account's name and a line feed. It answers nothing once the socket is there, or else the reason, and closes. The
 * answer is not trusted: the socket's owner is checked afterwards, like any other's.
 */
import { lstat, stat } from 'node:fs/promises';
import { connect } from 'node:net';
import { dirname } from 'node:path';
import { text } from 'node:stream/consumers';
import type { Logger } from 'ozoned';

const TIMEOUT_MS = 15_000;
/** How long an answer stands, so that visitors cannot keep the starter busy with an account that it refuses. */
const RETRY_MS = 5000;

export type SocketStarter = (starter: string, name: string) => Promise<void>;

export const belongsTo = (socket: string, uid: number): Promise<boolean> =>
  stat(socket).then(
    (stats) => stats.uid === uid,
    () => false,
  );

/** The starter for a socket, if root or the server's own account has put one there. */
export async function starterBeside(socket: string): Promise<string | undefined> {
  const path = `${dirname(socket)}/.start`;
  const stats = await lstat(path).catch(() => undefined);
  return stats?.isSocket() && [0, process.geteuid?.()].includes(stats.uid) ? path : undefined;
}

/** Makes the function that asks, for one account at a time. It logs failures, and never rejects. */
export function socketStarter(logger: Logger): SocketStarter {
  const recent = new Map<string, Promise<void>>();
  let queue = Promise.resolve();

  async function ask(path: string, name: string): Promise<void> {
    const connection = connect({ path, signal: AbortSignal.timeout(TIMEOUT_MS) });
    connection.write(`${name}\n`);
    const reason = await text(connection).catch((error: Error) => error.message);
    if (reason) logger.error(`${path} gives no socket for the scripts of ${name}: ${reason.trim()}`);
  }

  return (path, name) => {
    const key = `${path}\0${name}`;
    const known = recent.get(key);
    if (known) return known;
    queue = queue.then(async () => {
      await ask(path, name);
      setTimeout(() => recent.delete(key), RETRY_MS).unref();
    });
    recent.set(key, queue);
    return queue;
  };
}
