import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { domainToASCII } from 'node:url';
import { ConfigError, type Context, type Element, type Request, type Tag } from 'ozoned';
import type { Problem } from 'ozoned/toolkit';
import type { Accounts } from './accounts.js';
import { type Alias, aliasesOf, aliasFor, domainAliases } from './domain-aliases.js';
import { type DomainLine, readDomainsFile } from './domains-file.js';

/** How many accounts are looked up at once. */
const BATCH = 100;

export const DOMAIN_ATTRIBUTES = {
  domains: { description: "A file with lines of `NAME ACCOUNT`. Each name serves that account's site at `/`." },
} as const;

export const domainNeeds: NonNullable<Tag['needs']> = ({ attributes: { domains } }) =>
  domains ? { extension: domainAliases, files: [domains] } : {};

interface Options extends Pick<Alias, 'shared' | 'isReserved'> {
  readonly accounts: Accounts;
  readonly prefixOf: (account: string) => string;
}

/** Reads the file, and returns the function that tells whose domain a request is for. `foreign` is another tag's. */
export async function ownDomains(
  file: string | undefined,
  { accounts, prefixOf, ...common }: Options,
  context: Context,
): Promise<(request: Request) => Alias | 'foreign' | undefined> {
  const aliases = aliasesOf(context);
  if (file === '') context.fail('"domains" is empty', { attribute: 'domains', hint: 'Name a file, or leave it out.' });
  const lines = file === undefined ? [] : await readDomainsFile(resolve(file), context);
  if (file) context.neverServe(resolve(file));
  const portsFor = admission(context.host.filter);
  const own = new Set<string>();
  for (const { name, account, places } of lines) {
    const alias = { ...common, account, prefix: prefixOf(account), host: context.host, ports: portsFor(name) };
    if (alias.ports.length === 0) continue;
    const earlier = aliases.get(name) ?? [];
    const rival = earlier.find((one) => one.account !== account || one.prefix !== alias.prefix);
    if (rival) {
      const message = `an earlier <userdirs> gives ${name} to ${rival.account}, at ${rival.prefix}`;
      throw new ConfigError({ message, position: places.name });
    }
    aliases.set(name, [...earlier, alias]);
    own.add(name);
  }
  warnOfUnreachable(
    lines.filter(({ name }) => !own.has(name)),
    context,
  );
  if (file) context.audit(() => unknownAccounts(lines, accounts));
  return (request) => {
    const alias = aliases.size > 0 ? aliasFor(request, aliases) : undefined;
    return alias && !own.has(request.host) ? 'foreign' : alias;
  };
}

/** Makes the function that lists the ports on which a `hostfilter` admits a name. */
function admission(filter: string): (name: string) => Alias['ports'] {
  const words = filter.split(/\s+/).map((word) => {
    const [, name = '', port] = /^(.*?)\.?(?::(?:(\d+)|\*))?$/.exec(word.toLowerCase()) ?? [];
    const labels = name.split('.').map((label) => (/^\p{ASCII}*$/u.test(label) ? label : domainToASCII(label)));
    const source = labels.join('.').replace(/[.[\]]/g, '\\$&');
    return { pattern: new RegExp(`^${source.replaceAll('*', '.*')}$`), port: port ? Number(port) : undefined };
  });
  return (name) => words.filter(({ pattern }) => pattern.test(name)).map(({ port }) => port);
}

function warnOfUnreachable([first, ...others]: readonly DomainLine[], context: Context): void {
  if (!first) return;
  const element: Element = { name: 'userdirs', attributes: {}, children: [], text: '', position: first.places.name };
  const more = others.length > 0 ? `, nor for ${others.length} more of these names` : '';
  context.warn(`the "hostfilter" around <userdirs> admits no request for ${first.name}${more}`, {
    element,
    hint: `Write hostfilter="${context.host.filter} *" and make that host the last, or list each name there.`,
  });
}

async function unknownAccounts(lines: readonly DomainLine[], accounts: Accounts): Promise<Problem[]> {
  async function check({ name, account, places }: DomainLine): Promise<Problem[]> {
    const home = await accounts.homeOf(account);
    if (home && (await stat(home).then(Boolean, ({ code }) => code !== 'ENOENT'))) return [];
    const message = `${name} answers 404: there is no account "${account}", or it may not have a site`;
    return [{ message, position: places.account }];
  }
  const problems: Problem[] = [];
  for (let from = 0; from < lines.length; from += BATCH) {
    problems.push(...(await Promise.all(lines.slice(from, from + BATCH).map(check))).flat());
  }
  return problems;
}
