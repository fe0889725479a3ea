import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { ConfigError } from '../../base/diagnostics/problem.js';
import type { Account } from '../../config/account.js';

/** The account whose rights the server reads files with. */
export interface ServerAccount {
  /** Undefined if the account is unknown. */
  readonly uid: number | undefined;
  readonly groups: readonly number[];
  /** A sentence that says which account this is, and how that was found. */
  readonly assumption: string;
}

interface Process {
  readonly uid: number;
  readonly groups: readonly number[];
  readonly parent: number;
}

export const NO_GROUP = 65534;
const WORKER_TITLE = 'ozoned: worker';

/** The account that `named` is the name or number of, or else that of the running workers. */
export async function findServerAccount(named: string | undefined): Promise<ServerAccount> {
  if (named !== undefined) return namedAccount(named);
  const workers = runningWorkers();
  // Users may run servers of their own. The one that serves everybody is usually started by root.
  const startedByRoot = workers.filter(({ uid, parent }) => uid !== 0 && readProcess(parent)?.uid === 0);
  const candidates = startedByRoot.length > 0 ? startedByRoot : workers;
  const [worker] = candidates;
  if (worker && candidates.every(({ uid }) => uid === worker.uid)) {
    const name = (await id('-nu', String(worker.uid))) ?? `uid ${worker.uid}`;
    return { ...worker, assumption: `The server reads files as ${name}, the account of its running worker.` };
  }
  const why = worker ? 'Servers run under several accounts' : 'No running server can be seen';
  const assumption = `${why}, so its account is taken to be in none of your groups. --server-user names it.`;
  return { uid: undefined, groups: [], assumption };
}

async function namedAccount(name: string): Promise<ServerAccount> {
  const uid = (await id('-u', name)) ?? (/^\d+$/.test(name) ? name : undefined);
  if (uid === undefined) throw new ConfigError({ message: `--server-user: there is no user "${name}"` });
  const groups = numbers(await id('-G', name));
  return { uid: Number(uid), groups, assumption: `The server is taken to read files as ${name}.` };
}

/** The ids to run as for the owner of a home. One that the user database lacks gets no group. */
export async function accountOf(uid: number, name: string): Promise<Account> {
  // Several names may share an id, each with its own groups.
  const user = (await id('-u', name)) === String(uid) ? name : await id('-nu', String(uid));
  const gid = user && (await id('-g', user));
  return { user: gid ? user : undefined, uid, gid: gid ? Number(gid) : NO_GROUP };
}

function id(flag: string, user: string): Promise<string | undefined> {
  return promisify(execFile)('id', [flag, '--', user], { timeout: 10_000 }).then(
    ({ stdout }) => stdout.trim(),
    () => undefined,
  );
}

function runningWorkers(): Process[] {
  let pids: number[];
  try {
    pids = readdirSync('/proc').map(Number).filter(Number.isInteger);
  } catch {
    return [];
  }
  return pids
    .filter((pid) => procFile(pid, 'cmdline').startsWith(WORKER_TITLE))
    .flatMap((pid) => readProcess(pid) ?? []);
}

function readProcess(pid: number): Process | undefined {
  const status = procFile(pid, 'status');
  const field = (name: string): number[] => numbers(new RegExp(`^${name}:(.*)$`, 'm').exec(status)?.[1]);
  // The last of the four ids is the file system uid, which the kernel uses for permission checks.
  const uid = field('Uid').at(-1);
  if (uid === undefined) return undefined;
  return { uid, groups: [...field('Gid').slice(-1), ...field('Groups')], parent: field('PPid')[0] ?? 0 };
}

/** Empty if the process has ended or is hidden. */
function procFile(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

const numbers = (text = ''): number[] => (text.match(/\d+/g) ?? []).map(Number);
