/**
 * Checks every account's site for root, which itself opens nothing inside a home. Each site is checked by a process
 * with its owner's rights, and what that process says is treated as the owner's text.
 */
import { type SpawnOptions, spawn } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join, resolve } from 'node:path';
import { ConfigError, reasonOf } from '../../base/diagnostics/problem.js';
import { findUser, listUsers } from '../user-database.js';
import { findServerAccount, NO_GROUP, type ServerAccount } from './account.js';
import type { DoctorFlags } from './doctor.js';
import { printable } from './report.js';
import { statOf } from './site-check.js';
import type { SiteLayout } from './traced-site.js';

/** What the process for one site reads from its standard input. It answers with a line for each finding. */
export interface SiteJob {
  readonly site: SiteLayout;
  readonly uid: number;
  readonly server: ServerAccount;
}

export interface AllFlags extends DoctorFlags {
  readonly homes?: string;
  readonly minuid?: number;
  readonly except?: string;
  readonly timeout?: number;
}

type Owner = Pick<SiteLayout, 'name' | 'home'> & { readonly uid: number };

const MAX_OUTPUT = 1024 * 1024;
const MAX_SHOWN = 5;
const MAX_LINE = 300;
const MAX_PROCESSES = 16;
const LOOKUPS_AT_ONCE = 400;
/** Succeeds if there is certainly no site. A shell starts a hundred times faster than the whole check. */
const HAS_NO_SITE = 'if [ -x "$1" ]; then [ ! -e "$2" ] && [ ! -L "$2" ]; else [ -x "${1%/*}/" ] && [ ! -e "$1" ]; fi';

/** `program` is the module that checks one site. */
export async function checkAllSites(url: string | undefined, flags: AllFlags, program: string): Promise<void> {
  if (url !== undefined || flags.home !== undefined)
    throw new ConfigError({
      message: '--all takes neither a URL nor --home',
      hint: 'A folder of homes is named with --homes.',
    });
  if (flags.homes !== undefined && flags.minuid !== undefined)
    throw new ConfigError({ message: '--minuid has no meaning beside --homes' });
  if (process.geteuid?.() !== 0) throw new ConfigError({ message: '--all needs root, to read each home as its owner' });
  const { dir, conf, domain, timeout = 60 } = flags;
  const excepted = new Set(flags.except?.split(/[\s,]+/));
  const all = flags.homes === undefined ? await listedOwners(flags.minuid ?? 1000) : ownersIn(resolve(flags.homes));
  const owners = all.filter(({ name }) => !excepted.has(name)).sort((a, b) => (a.name < b.name ? -1 : 1));
  const server = await findServerAccount(flags.serverUser);
  console.log(printable(server.assumption));

  async function findingsOf({ name, home, uid }: Owner): Promise<string[] | undefined> {
    const probe = await run(['/bin/sh', '-c', HAS_NO_SITE, 'sh', home, join(home, dir)], '', timeout, {
      uid,
      gid: NO_GROUP,
    });
    if (!probe.failure) return undefined;
    const job: SiteJob = { site: { name, home, dir, conf, domain }, uid, server };
    const { output, failure } = await run(
      [process.execPath, '--max-old-space-size=512', program],
      JSON.stringify(job),
      timeout,
    );
    if (failure) return [`not checked: ${failure}`];
    return output === '' ? undefined : output.split('\n').filter(Boolean);
  }

  let [sites, listed] = [0, 0];
  const queue = owners.values();
  async function work(): Promise<void> {
    for (const owner of queue) {
      const findings = await findingsOf(owner);
      if (findings) sites++;
      if (!findings?.length) continue;
      listed++;
      const shown = findings.slice(0, MAX_SHOWN).map((line) => line.slice(0, MAX_LINE));
      if (findings.length > MAX_SHOWN) shown.push(`... and ${findings.length - MAX_SHOWN} more`);
      console.log(`\n${[`${owner.name}: ${join(owner.home, dir)}`, ...shown].map(printable).join('\n  ')}`);
    }
  }
  await Promise.all(Array.from({ length: Math.min(MAX_PROCESSES, availableParallelism()) }, work));
  console.log(`\nAccounts: ${owners.length}. With a site: ${sites}. In need of attention: ${listed}.`);
  if (listed === 0) return;
  console.log('Each owner gets the details, and the rules to paste, from "ozoned doctor".');
  process.exitCode = 1;
}

async function listedOwners(minuid: number): Promise<Owner[]> {
  const names = await listUsers();
  const owners: Owner[] = [];
  for (let start = 0; start < names.length; start += LOOKUPS_AT_ONCE) {
    const batch = names.slice(start, start + LOOKUPS_AT_ONCE).map(async (name) => {
      const entry = await findUser(name);
      if (entry && entry.uid >= minuid) owners.push({ name, home: resolve(entry.home), uid: entry.uid });
    });
    await Promise.all(batch);
  }
  return owners;
}

function ownersIn(homes: string): Owner[] {
  try {
    return readdirSync(homes).flatMap((name) => {
      const stats = name.startsWith('.') ? undefined : statOf(join(homes, name));
      return stats?.isDirectory() ? { name, home: join(homes, name), uid: stats.uid } : [];
    });
  } catch (error) {
    throw new ConfigError({ message: `--homes: ${homes} cannot be listed: ${reasonOf(error)}` });
  }
}

/** Runs a command in a session of its own, so that it gets neither root's terminal nor root's environment. */
function run(
  [command = '', ...args]: string[],
  input: string,
  seconds: number,
  ids: SpawnOptions = {},
): Promise<{ output: string; failure?: string }> {
  return new Promise((done) => {
    const env = { PATH: '/usr/local/bin:/usr/bin:/bin' };
    const child = spawn(command, args, { ...ids, cwd: '/', env, detached: true, stdio: ['pipe', 'pipe', 'ignore'] });
    let output = '';
    const end = (failure?: string): void => {
      clearTimeout(timer);
      // A process that waits for a dead file server may never end, so nothing waits for it.
      child.kill('SIGKILL');
      child.stdout.destroy();
      done(failure === undefined ? { output } : { output, failure });
    };
    const timer = setTimeout(() => end(`it took more than ${seconds} s`), seconds * 1000);
    child.stdout.setEncoding('utf8').on('data', (chunk: string) => {
      output += chunk;
      if (output.length > MAX_OUTPUT) end('it has too many findings');
    });
    child.on('error', (error) => end(reasonOf(error)));
    child.on('close', (code, signal) =>
      end(code === 0 ? undefined : `its process ended with ${signal ?? `status ${code}`}`),
    );
    child.stdin.on('error', () => {}).end(input);
  });
}
