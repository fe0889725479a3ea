import { statSync } from 'node:fs';
import { isIP, isIPv6 } from 'node:net';
import { homedir, hostname, networkInterfaces } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import type { ConfigInput } from '../config/configuration.js';
import { ConfigError } from '../diagnostics/problem.js';
import { nearest } from '../diagnostics/suggest.js';

export interface FolderFlags {
  readonly port?: number;
  readonly host?: string;
  readonly directoryListing?: boolean;
  readonly https?: boolean;
}

/** The configuration that `ozoned DIR` stands for. */
export function folderConfiguration(dir: string, flags: FolderFlags, commands: readonly string[]): ConfigInput {
  const { https = false, port = https ? 8443 : 8080, host = '127.0.0.1', directoryListing = false } = flags;
  checkFolder(dir, commands);
  if (!isIP(host) && host !== 'localhost') {
    throw new ConfigError({ message: `--host needs an IP address, such as 0.0.0.0 for all, not "${host}"` });
  }
  const root = resolve(dir);
  const quoted = root.replace(/\/$/, '').replace(/[^\w/]/gu, (character) => `\\x{${codePoint(character)}}`);
  const dotfiles = `${quoted}/(.*/)?\\.${anyNameBut('well-known')}(/.*)?`;
  const xml = `<ocsigen><server>
<port protocol="${https ? 'HTTPS' : 'HTTP'}">${bracketed(host)}:${port}</port>
${https ? localCertificates(host) : ''}
<extension name="staticmod"/><extension name="extendconfiguration"/>
<host>
<listdirs value="${directoryListing}"/>
<hidefile><regexp regexp="${dotfiles}"/></hidefile>
<static dir="${escapeXml(root)}"/>
</host>
</server></ocsigen>`;
  return { file: '(command line)', xml };
}

/** Says what a client must trust under `--https`. */
export const trustAdvice = (): string =>
  `Its certificate comes from a local authority. Have clients trust ${join(dataDir(), 'acme/local/root.crt')}`;

/** Every folder is served with the same authority, so that it has to be trusted only once. */
function dataDir(): string {
  const { XDG_DATA_HOME: given = '' } = process.env;
  return join(isAbsolute(given) ? given : join(homedir(), '.local/share'), 'ozoned');
}

/** A host that only asks for certificates, for the names by which clients can reach `host`. */
function localCertificates(host: string): string {
  const names = ['localhost', '127.0.0.1', '::1'];
  if (host === '0.0.0.0' || host === '::') {
    names.push(...Object.values(networkInterfaces()).flatMap((all = []) => all.map(({ address }) => address)));
    if (/^[a-z\d-]+(\.[a-z\d-]+)*$/i.test(hostname())) names.push(hostname());
  } else names.push(host);
  return `<datadir>${escapeXml(dataDir())}</datadir><extension name="acmemod"/>
<host hostfilter="${[...new Set(names)].map(bracketed).join(' ')}"><acme directory="local"/></host>`;
}

const bracketed = (host: string): string => (isIPv6(host) ? `[${host}]` : host);

const escapeXml = (text: string): string => text.replace(/[^\w/.-]/gu, (character) => `&#x${codePoint(character)};`);

const codePoint = (character: string): string => (character.codePointAt(0) ?? 0).toString(16);

/** A pattern for every name but one, without look-ahead, which the linear-time engine lacks. */
function anyNameBut(name: string): string {
  return [...name].reduceRight((rest, letter) => `(?:|[^/${letter}][^/]*|${letter}${rest})`, '[^/]+');
}

function checkFolder(dir: string, commands: readonly string[]): void {
  let hint: string | undefined;
  try {
    if (statSync(dir).isDirectory()) return;
    hint = `If it is a configuration, run: ozoned -c ${dir}`;
  } catch {
    const command = nearest(dir, commands);
    hint = command && `Did you mean the command "${command}"?`;
  }
  throw new ConfigError({ message: `${dir} is not a folder`, hint });
}
