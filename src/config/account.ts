import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { ConfigError, codeOf } from '../base/diagnostics/problem.js';
import type { Configuration } from './configuration.js';

/** The user and group that workers run as. */
export interface Account {
  readonly user: string | undefined;
  readonly uid: number;
  readonly gid: number;
}

export const isRoot = (): boolean => process.geteuid?.() === 0;

/** The account that `<user>` and `<group>` name, if they do. */
export async function findAccount({ settings }: Configuration): Promise<Account | undefined> {
  const { user, group, places } = settings;
  if (user === undefined && group === undefined) return undefined;
  const unknown = (what: 'user' | 'group'): never => {
    const hint = `Create the ${what}, or name one that exists.`;
    throw new ConfigError({ message: `there is no ${what} "${settings[what]}"`, position: places[what], hint });
  };
  const id = async (flag: string): Promise<number> => {
    const args = user === undefined ? [flag] : [flag, '--', user];
    return Number((await outputOf('id', args)) ?? numeric(user) ?? unknown('user'));
  };
  const groupId = async (name: string): Promise<number> => {
    if (numeric(name)) return Number(name);
    const entry = await outputOf('getent', ['group', '--', name]);
    return Number(entry?.split(':')[2] ?? unknown('group'));
  };
  const [uid, gid] = await Promise.all([id('-u'), group === undefined ? id('-g') : groupId(group)]);
  return { user: numeric(user) ? undefined : user, uid, gid };
}

/** Throws if this process cannot switch to `account`. The server must never run as another account than was named. */
export function checkCanSwitchTo(account: Account | undefined, { settings }: Configuration): void {
  if (!account || isRoot() || (account.uid === process.geteuid?.() && account.gid === process.getegid?.())) return;
  const what = account.uid === process.geteuid?.() ? 'group' : 'user';
  const hint = 'Start the server as root or as that account, or remove <user> and <group>.';
  throw new ConfigError({
    message: `only root can switch to the ${what} "${settings[what]}"`,
    position: settings.places[what],
    hint,
  });
}

const numeric = (name: string | undefined): string | undefined => (name && /^\d+$/.test(name) ? name : undefined);

async function outputOf(command: string, args: string[]): Promise<string | undefined> {
  try {
    return (await promisify(execFile)(command, args, { timeout: 10_000 })).stdout;
  } catch (error) {
    if (codeOf(error) === 'ENOENT')
      throw new ConfigError({ message: `<user> and <group> need the "${command}" command` });
    return undefined;
  }
}
