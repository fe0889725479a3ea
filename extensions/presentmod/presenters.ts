import { randomBytes } from 'node:crypto';
import { basename } from 'node:path';
import { addressMatcher, type Presenter, stopAll } from 'ozoned';

const WEEK = 7 * 24 * 3600;
const CLIENT: Readonly<Record<string, string>> = {
  none: 'no-store',
  changing: 'max-age=120',
  full: `max-age=${WEEK}, immutable`,
};
const SERVER: Readonly<Record<string, number>> = { none: 0, full: WEEK };

/** After a forgotten `&>`, the next presenter would pass for an argument, and it may be the one that guards the page. */
function refuseArguments(name: string, [first]: string[]): void {
  if (first !== undefined) throw new Error(`${name} takes no arguments; is "&>" missing before "${first}"?`);
}

export const hide: Presenter = (_page, _args, request) => {
  request.explain?.('the file is hidden');
  return stopAll(404);
};

export const allowIps: Presenter = (_, ranges, request) => {
  if (ranges.length === 0) throw new Error('allow-ips needs an address or a block such as 192.0.2.0/24');
  request.personal = true;
  const allowed = addressMatcher(ranges)(request.remoteAddress);
  request.explain?.(`${request.remoteAddress} is ${allowed ? '' : 'not '}in ${ranges.join(' ')}`);
  return allowed ? undefined : stopAll(404);
};

export const download: Presenter = ({ file, headers }, args) => {
  refuseArguments('download', args);
  const name = basename(file.path);
  const plain = name.replace(/[^ -~]|["\\%]/gu, '_');
  const exact = encodeURIComponent(name).replace(/['()*]/g, (character) => `%${character.charCodeAt(0).toString(16)}`);
  headers['content-disposition'] =
    `attachment; filename="${plain}"${plain === name ? '' : `; filename*=UTF-8''${exact}`}`;
};

export const nonce: Presenter = (page, args, request) => {
  refuseArguments('nonce', args);
  const value = randomBytes(18).toString('base64');
  request.personal = true;
  page.body = Buffer.from(page.body.toString('latin1').replace(/(?<=\snonce=)(""|'')/g, `"${value}"`), 'latin1');
  const policies = String(page.headers['content-security-policy'] ?? "object-src 'none'; base-uri 'self'").split(',');
  page.headers['content-security-policy'] = policies
    .map((policy) => withNonce(policy.trim(), `'nonce-${value}'`))
    .join(', ');
  // Each response is different, so there is no part or version of it to ask for again.
  Object.assign(page.headers, { 'cache-control': 'no-store', 'accept-ranges': 'none', etag: undefined });
};

function withNonce(policy: string, source: string): string {
  const allowed = policy
    .split(';')
    .map((directive) =>
      // Beside a nonce, browsers ignore 'unsafe-inline', and a `style` attribute cannot carry one.
      /^\s*style-src.*'unsafe-inline'/i.test(directive)
        ? directive
        : directive.replace(/^(\s*(?:script|style|default)-src(?:-elem)?)(?=\s|$)(\s+'none')?/i, `$1 ${source}`),
    )
    .join(';');
  return /(^|;)\s*(script|default)-src(\s|;|$)/i.test(policy) ? allowed : `script-src ${source}; ${allowed}`;
}

export const cache: Presenter = (page, args) => {
  if (args.length === 0) throw new Error('cache needs client:..., server:... or both');
  for (const arg of args) {
    const [, side, word = '', seconds] =
      /^(client|server):(none|full|(?<=client:)changing|(\d{1,9})s)$/.exec(arg) ?? [];
    if (!side) throw new Error(`cache takes client:none|changing|full|Ns and server:none|full|Ns, not "${arg}"`);
    if (side === 'server') page.lifetime = SERVER[word] ?? Number(seconds);
    else
      Object.assign(page.headers, {
        'cache-control': CLIENT[word] ?? `max-age=${Number(seconds)}`,
        expires: undefined,
      });
  }
};
