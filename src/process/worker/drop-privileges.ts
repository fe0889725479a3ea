import { type Account, isRoot } from '../../config/account.js';
import type { Configuration } from '../../config/configuration.js';
import { preload } from '../../config/loader/load-extensions.js';

/** Permanently switches from root to `account`. Call it before any third-party code runs. */
export async function dropPrivileges(account: Account | undefined, { loads, hosts }: Configuration): Promise<void> {
  if (!account || !isRoot()) return;
  // Import the server's own modules first, since the account may be unable to read them.
  await preload({ loads, hosts });
  const { user, uid, gid } = account;
  // The types lack `initgroups`.
  if (user) (process as typeof process & { initgroups(user: string, group: number): void }).initgroups(user, gid);
  else process.setgroups?.([gid]);
  process.setgid?.(gid);
  process.setuid?.(uid);
  if (uid === 0) return;
  delete process.env.HOME;
  Object.assign(process.env, { USER: user ?? uid, LOGNAME: user ?? uid });
}
