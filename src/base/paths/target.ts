import { normalizePath } from './path.js';
import { sendablePath } from './spelling.js';

/** A server as a URL or a `Host` header names it. */
export interface Authority {
  /** Lower case, without the port or a final dot. An IPv6 address keeps its brackets. */
  readonly host: string;
  /** `host`, and `:port` if one was written. */
  readonly text: string;
}

/** What a request asks for. `ssl` and `authority` are present if it was written as an absolute URL. */
export interface Target {
  readonly path: string;
  /** The path as it was written, in a form that can be passed on. */
  readonly rawPath: string;
  readonly query: string;
  readonly ssl?: boolean;
  readonly authority?: Authority;
}

const AUTHORITY = /^([\w-]+(?:\.[\w-]+)*|\[[0-9a-f]*:[0-9a-f:.]+\])\.?(?::(\d{0,5}))?$/;
const ABSOLUTE = /^http(s?):\/\/([^/?]*)(.*)$/is;

/** Returns `undefined` if `text` is no host name or address with an optional port. */
export function parseAuthority(text: string): Authority | undefined {
  const [, host, port] = (text.length <= 260 && AUTHORITY.exec(text.toLowerCase())) || [];
  if (host === undefined || Number(port) > 65535) return undefined;
  return { host, text: port ? `${host}:${Number(port)}` : host };
}

/** Splits and normalises `/path?query` or an absolute URL. Returns `undefined` if it is malformed. */
export function parseTarget(target: string): Target | undefined {
  if (target.startsWith('/')) return splitQuery(target);
  const [, secure, name = '', rest = ''] = ABSOLUTE.exec(target) ?? [];
  const authority = parseAuthority(name);
  const local = splitQuery(rest);
  return authority && local && { ...local, ssl: secure !== '', authority };
}

/** `scheme://authority`, without the scheme's default port. */
export function formatOrigin(ssl: boolean, authority: string): string {
  return ssl ? `https://${authority.replace(/:443$/, '')}` : `http://${authority.replace(/:80$/, '')}`;
}

function splitQuery(target: string): Target | undefined {
  const mark = target.indexOf('?');
  const spelled = mark < 0 ? target : target.slice(0, mark);
  const path = normalizePath(spelled);
  if (path === undefined) return undefined;
  return { path, rawPath: sendablePath(spelled, path), query: mark < 0 ? '' : target.slice(mark + 1) };
}
