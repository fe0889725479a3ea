import { spawnSync } from 'node:child_process';
import type { Stats } from 'node:fs';
import type { ServerAccount } from './account.js';

export const READ = 4;
export const ENTER = 1;

/** A right that the server needs on a file or folder. `path` has no link in it. */
export interface RequiredPermission {
  readonly path: string;
  readonly stats: Stats;
  readonly right: typeof READ | typeof ENTER;
}

export interface Denial {
  /** The words of the command that grants the right, without the path. */
  readonly command: readonly string[];
  /** Why the server may have the right after all. */
  readonly doubt: string | undefined;
}

/** One line of a POSIX access control list. The owner's and the owning group's have no `id`. */
interface AclEntry {
  readonly tag: string;
  readonly id: number | undefined;
  readonly rights: number;
}

const BATCH = 200;

/** The needs that the account is denied, as the kernel would decide from modes and access control lists. */
export function denials<N extends RequiredPermission>(needs: readonly N[], account: ServerAccount): (N & Denial)[] {
  if (account.uid === 0) return [];
  const acls = readAcls([...new Set(needs.map(({ path }) => path))]);
  return needs.flatMap((need) => {
    const command = grantCommand(need, acls?.get(need.path) ?? [], account);
    return command ? [{ ...need, command, doubt: doubtAbout(need, acls, account) }] : [];
  });
}

/**
 * Returns the command that grants a missing permission, or `undefined` if the account has it. Only the first class
 * (owner, group, other) that matches the account counts, so `o+r` does nothing for a member of the file's group.
 */
function grantCommand(
  { stats, right }: RequiredPermission,
  acl: readonly AclEntry[],
  account: ServerAccount,
): string[] | undefined {
  const { uid, groups } = account;
  const letter = right === READ ? 'r' : 'x';
  const chmod = (who: string, shift: number): string[] | undefined =>
    (stats.mode >> shift) & right ? undefined : ['chmod', `${who}+${letter}`];
  if (stats.uid === uid) return chmod('u', 6);
  // With a list, the mode's group bits are its mask. Linux skips a list whose mask is empty.
  const mask = (stats.mode >> 3) & 7;
  if (acl.length === 0 || mask === 0) return groups.includes(stats.gid) ? chmod('g', 3) : chmod('o', 0);

  const named = acl.filter(({ tag, id }) => tag === 'user' && id !== undefined && id === uid);
  const entries =
    named.length > 0 ? named : acl.filter(({ tag, id }) => tag === 'group' && groups.includes(id ?? stats.gid));
  if (entries.length === 0) return chmod('o', 0);
  if (entries.some(({ rights }) => rights & mask & right)) return undefined;
  return ['setfacl', '-m', `u:${uid}:${stats.isDirectory() ? 'rx' : 'r'}`];
}

function doubtAbout(
  need: RequiredPermission,
  acls: Map<string, AclEntry[]> | undefined,
  account: ServerAccount,
): string | undefined {
  const { path, stats, right } = need;
  // Neither a group nor an entry of a list grants more than these bits.
  if (!((stats.mode >> 3) & right)) return undefined;
  if (!acls && hasAcl(path)) return 'its access control list allows that, which takes getfacl to read';
  if (account.uid !== undefined) return undefined;
  if (acls?.get(path)?.some(({ id, rights }) => id !== undefined && rights & right)) {
    return "its access control list names the server's account";
  }
  return process.getgroups?.().includes(stats.gid) ? undefined : `the server is in its group, ${stats.gid}`;
}

/** The lists of those paths that have one, or undefined without `getfacl`. Node cannot read extended attributes. */
function readAcls(paths: readonly string[]): Map<string, AclEntry[]> | undefined {
  const acls = new Map<string, AclEntry[]>();
  for (let start = 0; start < paths.length; start += BATCH) {
    const args = ['--skip-base', '--numeric', '--absolute-names', '--', ...paths.slice(start, start + BATCH)];
    const { error, stdout } = spawnSync('getfacl', args, { encoding: 'latin1', timeout: 30_000, maxBuffer: 2 ** 26 });
    if (error) return undefined;
    for (const block of stdout.split('\n\n')) {
      const name = /^# file: ([^\n]*)/.exec(block)?.[1];
      if (name === undefined) continue;
      const entries = [...block.matchAll(/^(user|group):(\d*):[r-][w-][x-]/gm)].map(([line, tag = '', id]) => ({
        tag,
        id: id ? Number(id) : undefined,
        rights: (line.at(-3) === 'r' ? READ : 0) | (line.at(-1) === 'x' ? ENTER : 0),
      }));
      // getfacl also prints a folder that has only a default ACL. That has no mask, and its mode alone decides access.
      if (/^mask:/m.test(block)) acls.set(unescapeName(name), entries);
    }
  }
  return acls;
}

function unescapeName(name: string): string {
  const bytes = name.replace(/\\([0-7]{3}|\\)/g, (_, code: string) =>
    code === '\\' ? code : String.fromCharCode(Number.parseInt(code, 8)),
  );
  return Buffer.from(bytes, 'latin1').toString();
}

function hasAcl(path: string): boolean {
  return spawnSync('ls', ['-ld', '--', path], { encoding: 'utf8', timeout: 10_000 }).stdout?.[10] === '+';
}
