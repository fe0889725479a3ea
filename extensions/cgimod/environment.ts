import type { Request } from 'ozoned';
import { forwardedHeaders, forwardedUrl, type Script } from 'ozoned/toolkit';

/** A script to run. `pathInfoBytes` is `pathInfo` with one character for each byte, since it need not be UTF-8. */
export type ScriptCall = Script & { readonly pathInfoBytes?: string };

/** Each character of a value is one byte, as in Node's headers. */
export type Variables = Record<string, string>;

/** The UTF-8 of `text`, as the value of a variable. */
export const toBytes = (text: string): string => Buffer.from(text).toString('latin1');

/** Headers that are not passed on. `Proxy` would become `HTTP_PROXY` and redirect the script's own requests (httpoxy). */
const WITHHELD = /^(proxy|proxy-authorization|content-length|content-type|connection|transfer-encoding|expect)$/;
/** With such a name, as with an underscore or a dot, a client could spoof another header. */
const AMBIGUOUS = /[^a-z0-9-]/;

/** The meta-variables of RFC 3875, and the few more that PHP and its like expect. Throws if the URL is ambiguous. */
export function metaVariables(request: Request, script: ScriptCall): Variables {
  const { credentials } = request;
  const headers = forwardedHeaders(request);
  const pathInfo = script.pathInfoBytes ?? toBytes(script.pathInfo);
  const variables: Record<string, string | undefined> = {
    GATEWAY_INTERFACE: 'CGI/1.1',
    SERVER_SOFTWARE: 'ozoned',
    SERVER_PROTOCOL: request.protocol,
    SERVER_NAME: request.host,
    SERVER_ADDR: serverAddress(request),
    SERVER_PORT: clientPort(request),
    REQUEST_SCHEME: request.ssl ? 'https' : 'http',
    HTTPS: request.ssl ? 'on' : undefined,
    REQUEST_METHOD: request.method,
    REQUEST_URI: forwardedUrl(request, 'original'),
    QUERY_STRING: request.query,
    DOCUMENT_ROOT: toBytes(script.root),
    SCRIPT_FILENAME: toBytes(script.file),
    SCRIPT_NAME: toBytes(script.name),
    PATH_INFO: pathInfo || undefined,
    DOCUMENT_URI: toBytes(script.name) + pathInfo,
    REMOTE_ADDR: request.remoteAddress,
    REMOTE_HOST: request.remoteAddress,
    REMOTE_PORT: String(request.remotePort),
    REMOTE_USER: credentials && toBytes(credentials.user),
    AUTH_TYPE: credentials?.scheme,
    CONTENT_TYPE: headers['content-type'],
    REDIRECT_STATUS: '200',
  };
  const vouched = forwardedHeaders(request.with({ headers: {} }));
  for (const [name, value] of Object.entries(headers)) {
    if (value === undefined || WITHHELD.test(name)) continue;
    // A password that the server has checked is not the script's business.
    const isChecked = name === 'authorization' && credentials?.scheme === 'Basic';
    if ((isChecked || AMBIGUOUS.test(name)) && !Object.hasOwn(vouched, name)) continue;
    variables[`HTTP_${name.toUpperCase().replace(/[^A-Z0-9]/g, '_')}`] = String(value);
  }
  // A target that names a host overrides `Host`, and the script must see the host that the rules saw.
  if (!request.target.startsWith('/')) variables.HTTP_HOST = request.origin.replace(/^\w+:\/\//, '');
  return Object.fromEntries(
    Object.entries(variables).filter((entry): entry is [string, string] => entry[1] !== undefined),
  );
}

/** Empty on a Unix socket, as the client's address is. An IPv6 port that takes IPv4 too reports it with a prefix. */
function serverAddress({ raw }: Request): string {
  return raw.req.socket?.localAddress?.replace(/^::ffff:(?=[\d.]+$)/, '') ?? '';
}

/** Behind a proxy, the port that the server listens on is not the one in the client's URL. */
function clientPort({ headers, origin, port, ssl }: Request): string {
  if (!headers.host && port) return String(port);
  return /:(\d+)$/.exec(origin)?.[1] ?? (ssl ? '443' : '80');
}
