import { encodePath, type Request } from 'ozoned';
import type { Script } from 'ozoned/toolkit';

export type Variables = Record<string, string>;

/**
 * Headers that are not passed on. `Proxy` would become `HTTP_PROXY` and redirect the script's own requests (httpoxy). A
 * name with an underscore could spoof another header.
 */
const WITHHELD =
  /^(proxy|proxy-authorization|content-length|content-type|connection|transfer-encoding|expect)$|[^a-z0-9-]/;

/** The meta-variables of RFC 3875, and the few more that PHP and its like expect. */
export function metaVariables(request: Request, script: Script, contentLength: number | undefined): Variables {
  const { credentials, headers, originalPath, originalQuery } = request;
  const variables: Record<string, string | undefined> = {
    GATEWAY_INTERFACE: 'CGI/1.1',
    SERVER_SOFTWARE: 'ozoned',
    SERVER_PROTOCOL: request.protocol,
    SERVER_NAME: request.host,
    SERVER_PORT: String(request.port),
    REQUEST_SCHEME: request.ssl ? 'https' : 'http',
    HTTPS: request.ssl ? 'on' : undefined,
    REQUEST_METHOD: request.method,
    REQUEST_URI: encodePath(originalPath) + (originalQuery && `?${originalQuery}`),
    QUERY_STRING: request.query,
    DOCUMENT_ROOT: script.root,
    SCRIPT_FILENAME: script.file,
    SCRIPT_NAME: script.name,
    PATH_INFO: script.pathInfo || undefined,
    REMOTE_ADDR: request.remoteAddress,
    REMOTE_HOST: request.remoteAddress,
    REMOTE_PORT: String(request.remotePort),
    REMOTE_USER: credentials?.user,
    AUTH_TYPE: credentials?.scheme,
    CONTENT_LENGTH: contentLength?.toString(),
    CONTENT_TYPE: headers['content-type'],
    REDIRECT_STATUS: '200',
  };
  for (const [name, value] of Object.entries(headers)) {
    // A password that the server has checked is not the script's business.
    if (value === undefined || WITHHELD.test(name) || (name === 'authorization' && credentials?.scheme === 'Basic'))
      continue;
    variables[`HTTP_${name.toUpperCase().replaceAll('-', '_')}`] = Buffer.from(String(value), 'latin1').toString();
  }
  return Object.fromEntries(
    Object.entries(variables).filter((entry): entry is [string, string] => entry[1] !== undefined),
  );
}
