import { statSync } from 'node:fs';
import { isIP, isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import type { ConfigInput } from '../config/configuration.js';
import { ConfigError } from '../diagnostics/problem.js';
import { nearest } from '../diagnostics/suggest.js';

export interface FolderFlags {
  readonly port?: number;
  readonly host?: string;
  readonly directoryListing?: boolean;
}

/** The configuration that `ozoned DIR` stands for. */
export function folderConfiguration(dir: string, flags: FolderFlags, commands: readonly string[]): ConfigInput {
  const { port = 8080, host = '127.0.0.1', directoryListing = false } = flags;
  checkFolder(dir, commands);
  if (!isIP(host) && host !== 'localhost') {
    throw new ConfigError({ message: `--host needs an IP address, such as 0.0.0.0 for all, not "${host}"` });
  }
  const root = resolve(dir);
  const quoted = root.replace(/\/$/, '').replace(/[^\w/]/gu, (character) => `\\x{${codePoint(character)}}`);
  const dotfiles = `${quoted}/(.*/)?\\.${anyNameBut('well-known')}(/.*)?`;
  const xml = `<ocsigen><server>
<port>${isIPv6(host) ? `[${host}]` : host}:${port}</port>
<extension name="staticmod"/><extension name="extendconfiguration"/>
<host>
<listdirs value="${directoryListing}"/>
<hidefile><regexp regexp="${dotfiles}"/></hidefile>
<static dir="${root.replace(/[^\w/.-]/gu, (character) => `&#x${codePoint(character)};`)}"/>
</host>
</server></ocsigen>`;
  return { file: '(command line)', xml };
}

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
