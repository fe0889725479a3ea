/** Finds the variables of nginx, Caddy and Apache in a template, where they are plain text. */
import type { Mistake } from './request-values.js';

/** Our spelling, and the names that other servers have for the same. */
const SPELLINGS: readonly (readonly [string, RegExp])[] = [
  ['$r(address)', /^(remote_addr|remote_host|remote\.host|remote|remote_ip|client_ip)$/],
  ['$h(X-Forwarded-For), $r(address)', /^proxy_add_x_forwarded_for$/],
  ['$r(host)', /^(host|server_name)$/],
  ['$h(Host)', /^hostport$/],
  ['$r(scheme)', /^(request_)?scheme$/],
  ['$r(path)?$r(query)', /^request_uri$/],
  ['$r(path)', /^(uri|document_uri|path|uri\.path)$/],
  ['?$r(query)', /^(is_args|\?query)$/],
  ['$r(query)', /^(args|query_string|query|uri\.query)$/],
  ['$r(user)', /^(remote_user|http\.auth\.user\.id)$/],
  ['$r(id)', /^(request_id|uuid|unique_id)$/],
];

/** `${NAME}` is left out: it belongs to `<env>`, which has its own warning. */
const VARIABLE = /\$is_args\$args|\$(\d|[a-z_]\w*)|(?<!\$)%?\{([\w.:?-]+)\}/gi;

/** `$1` counts only up to `groups`, since it may well be a price. */
export function foreignVariable(source: string, groups: number): Mistake | undefined {
  for (const [written, afterDollar, inBraces] of source.matchAll(VARIABLE)) {
    const name = (afterDollar ?? inBraces ?? 'is_args').replace(/^http\.request\./, '');
    const group = (afterDollar ? /^(\d)$/ : /^(?:re|http\.regexp)\.(?:.*\.)?(\d)$/).exec(name)?.[1];
    const ours = group && Number(group) <= groups ? `\\${group}` : spellingOf(name, written.startsWith('{'));
    if (ours) return { message: `${written} is plain text in a template`, hint: `Write ${ours}.` };
  }
  return undefined;
}

function spellingOf(name: string, isCaddys: boolean): string | undefined {
  const header = /^(?:http_|http:|header\.)(.+)/i.exec(name)?.[1];
  if (header) return `$h(${header.toLowerCase().replaceAll('_', '-')})`;
  // Caddy's `uri` has the query, and nginx's does not.
  const key = isCaddys && name === 'uri' ? 'request_uri' : name.toLowerCase();
  return SPELLINGS.find(([, names]) => names.test(key))?.[0];
}
