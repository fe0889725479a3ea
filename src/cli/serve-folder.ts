import { existsSync, statSync } from 'node:fs';
import { isIP, isIPv6 } from 'node:net';
import { homedir, hostname, networkInterfaces } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import { ConfigError } from '../base/diagnostics/problem.js';
import type { ConfigInput } from '../config/configuration.js';

export interface FolderFlags {
  readonly port?: number;
  readonly host?: string;
  readonly directoryListing?: boolean;
  readonly https?: boolean;
  readonly spa?: boolean;
  readonly reverseProxy?: string;
}

/** The configuration that `ozoned DIR` stands for. Without a folder, there is only the proxy. */
export function folderConfiguration(dir: string | undefined, flags: FolderFlags): ConfigInput {
  const { https = false, port = https ? 8443 : 8080, host = '127.0.0.1', reverseProxy } = flags;
  if (!isIP(host) && host !== 'localhost') {
    throw new ConfigError({ message: `--host needs an IP address, such as 0.0.0.0 for all, not "${host}"` });
  }
  if (dir === undefined && (flags.spa || flags.directoryListing)) {
    throw new ConfigError({ message: '--spa and --directory-listing need a folder', hint: 'Write: ozoned DIR ...' });
  }
  const xml = `<ocsigen><server>
<port protocol="${https ? 'HTTPS' : 'HTTP'}">${bracketed(host)}:${port}</port>
${https ? localCertificates(host) : ''}
<extension name="*"/>
<host>
${dir === undefined ? '' : folderSteps(dir, flags)}
${reverseProxy === undefined ? '' : `<revproxy to="${escapeXml(upstreamUrl(reverseProxy, port))}"/>`}
</host>
</server></ocsigen>`;
  return { file: '(command line)', xml };
}

function folderSteps(dir: string, { directoryListing = false, spa }: FolderFlags): string {
  checkFolder(dir);
  if (spa && !existsSync(join(dir, 'index.html'))) {
    console.error(`warning: --spa answers with ${join(dir, 'index.html')}, which does not exist`);
  }
  return `<listdirs value="${directoryListing}"/>
<static dir="${escapeXml(resolve(dir))}" dotfiles="hide"${spa ? ' fallback="index.html"' : ''}/>`;
}

/** Completes the short forms `3000`, `:3000` and `HOST:3000`. */
function upstreamUrl(given: string, ownPort: number): string {
  if (/^unix:./.test(given)) return given;
  const full = given.includes('://') ? given : `http://${given.replace(/^:?(?=\d+$)/, 'localhost:')}`;
  const url = URL.canParse(full) ? new URL(full) : undefined;
  if (!url || !/^(https?|h2c):\/\/[^/?#@\s,]+\/?$/i.test(full)) {
    const hint = 'Write http://HOST:PORT, https://HOST, h2c://HOST:PORT or unix:PATH, with no path or password.';
    throw new ConfigError({ message: '--reverse-proxy needs the address of a server', hint });
  }
  if (url.port === String(ownPort) && ['localhost', '127.0.0.1'].includes(url.hostname)) {
    const hint = 'Choose another port for ozoned with -P.';
    throw new ConfigError({ message: `ozoned would listen on port ${ownPort} itself, and proxy to itself`, hint });
  }
  return full;
}

/** Says how to see a folder's files, if its own URL gets 404. */
export function listingAdvice(dir: string | undefined, flags: FolderFlags): string | undefined {
  if (dir === undefined || flags.directoryListing || flags.spa || flags.reverseProxy !== undefined) return undefined;
  const index = join(dir, 'index.html');
  return existsSync(index)
    ? undefined
    : `There is no ${index}, so / gets 404. Add --directory-listing to list the files.`;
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
  return `<datadir>${escapeXml(dataDir())}</datadir>
<host hostfilter="${[...new Set(names)].map(bracketed).join(' ')}"><acme directory="local"/></host>`;
}

const bracketed = (host: string): string => (isIPv6(host) ? `[${host}]` : host);

const escapeXml = (text: string): string => text.replace(/[^\w/.-]/gu, (character) => `&#x${codePoint(character)};`);

const codePoint = (character: string): string => (character.codePointAt(0) ?? 0).toString(16);

function checkFolder(dir: string): void {
  const exists = existsSync(dir);
  if (exists && statSync(dir).isDirectory()) return;
  const hint = exists ? `If it is a configuration, run: ozoned -c ${dir}` : undefined;
  throw new ConfigError({ message: `${dir} is not a folder`, hint });
}
