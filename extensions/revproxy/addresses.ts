import { resolve } from 'node:path';
import type { Context } from 'ozoned';
import type { Address } from './outgoing.js';

/** Reads the `to` attribute. */
export function readAddresses(to: string, context: Context): Address[] {
  const fail = (message: string, hint: string): never => context.fail(message, { attribute: 'to', hint });
  const labels = to.split(/[\s,]+/).filter(Boolean);
  if (labels.length === 0) fail('"to" is empty', 'Write to="http://127.0.0.1:3000".');
  return labels.map((label) => {
    if (/^unix:./.test(label)) return { label, origin: 'http://localhost', socketPath: resolve(label.slice(5)) };
    const url = withScheme(label, fail);
    const [, scheme, authority = '', rest] = /^(https?|h2c):\/\/([^/?#]*)\/?(.*)$/i.exec(url) ?? [];
    if (!scheme || authority.startsWith('unix:')) {
      fail(
        `"${label}" is not the address of an upstream`,
        'Write HOST:PORT, http://HOST, https://HOST, h2c://HOST:PORT or unix:PATH.',
      );
    }
    if (!isAuthority(authority))
      fail(`"${authority}" is not a valid host and port`, 'A password cannot be part of it.');
    if (rest)
      fail(
        `"to" takes no path, but "${label}" has one`,
        `To change the path, write suburl="(.*)" dest="${url.replace(/\/?$/, '/')}\\1".`,
      );
    const { origin } = new URL(`${scheme?.toLowerCase() === 'https' ? 'https' : 'http'}://${authority}`);
    return { label, origin, h2c: scheme?.toLowerCase() === 'h2c' };
  });
}

/** `HOST:PORT` is plain HTTP, and `:PORT` is on this machine. */
function withScheme(label: string, fail: (message: string, hint: string) => never): string {
  const [, host, port] = /^(?!(?:https?|h2c):)([^/:]*|\[[^/]*\]):(\d+)(?:[/?#]|$)/i.exec(label) ?? [];
  if (host === undefined) return label;
  const address = host ? label : `localhost${label}`;
  if (port === '443') fail(`"${label}" would be plain HTTP on the port of HTTPS`, `Write https://${address}.`);
  return `http://${address}`;
}

const isAuthority = (text: string): boolean => URL.canParse(`http://${text}`) && !/@|:0+$/.test(text);

/** Refuses a `dest` that cannot work. */
export function checkDestination(dest: string, context: Context): void {
  const fail = (message: string, to?: string): never =>
    context.fail(message, { attribute: 'dest', ...(to && { hint: `Write <revproxy to="${to}"/>.` }) });
  const socket = /^(?:https?:\/\/)?unix:(?!\d+(?:\/|$))([^:\\]+)/i.exec(dest)?.[1];
  if (socket) fail('"dest" cannot name a Unix socket', `unix:${socket.replace(/\/$/, '')}`);
  const origins = Array.from(dest.matchAll(/(?:^|\s|,)((?:https?|h2c):\/\/[^/\s,\\]+)/gi), ([, origin]) => origin);
  if (origins.length > 1) fail('"dest" takes one URL', origins.join(' '));
  if (/^h2c:/i.test(dest)) fail('"dest" cannot name an h2c upstream', origins[0]);
  const authority =
    /^https?:\/\/([^/?#@]+)(?:[/?]|$)/i.exec(dest.replace('$r(path)', '/'))?.[1] ??
    fail('"dest" must start with http:// or https:// and a host, without a password');
  // A group after the port starts the path. With one anywhere else, only a request can tell what the host is.
  const fixed = authority.replace(/(?<=:\d+)\\\d$/, '');
  if (!/\\\d/.test(fixed) && !isAuthority(fixed)) fail(`"${fixed}" is not a valid host and port`);
}
