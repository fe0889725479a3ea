/** The process that `ozoned doctor --all` starts for one site. It prints nothing at all if there is no site. */
import { lstatSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../base/diagnostics/problem.js';
import { disarmSigusr1 } from '../base/system/inspector.js';
import { dropPrivileges } from '../process/worker/drop-privileges.js';
import { loadApplication } from '../server/application.js';
import { accountOf } from '../users/doctor/account.js';
import type { SiteJob } from '../users/doctor/all-sites.js';
import { printable } from '../users/doctor/report.js';
import { checkSite } from '../users/doctor/site.js';
import { trialConfiguration } from '../users/doctor/traced-site.js';

async function summaries({ site, server }: SiteJob): Promise<string[] | undefined> {
  if (!lstatSync(join(site.home, site.dir), { throwIfNoEntry: false })) return undefined;
  const findings = await checkSite(site, server, undefined, loadApplication);
  const problems = findings.filter(({ level }) => level === 'problem').flatMap(({ lines }) => lines[0] ?? []);
  return [...new Set([...findings.flatMap(({ summary }) => summary ?? []), ...problems])];
}

async function main(): Promise<void> {
  disarmSigusr1();
  const job = JSON.parse(readFileSync(0, 'utf8')) as SiteJob;
  await dropPrivileges(await accountOf(job.uid, job.site.name), trialConfiguration(job.site));
  const lines = await summaries(job).catch((error: unknown) => [`not checked: ${messageOf(error)}`]);
  process.stdout.write(lines ? `${lines.map(printable).join('\n')}\n` : '', () => process.exit(0));
}

// A process that ends before its answer must not pass for one that has found no site.
process.exitCode = 1;
void main();
