const ORIGIN_WIDE =
  /^(strict-transport-security|alt-svc|service-worker-allowed|clear-site-data|nel|report-to|public-key-pins)$/i;

/** A proxy in front obeys these: it sends a file or an internal URL of the header's choosing, or changes its caching. */
const PROXY_CONTROL =
  /^(x-(accel|lighttpd|litespeed|reproxy)(-.*)?|x-sendfile(2|-.*)?|x-send-file|surrogate-control)$/i;

/**
 * Why a user's rules or scripts may not send this response header, if they may not.
 *
 * @example
 * const reason = context.user && whyReserved('X-Accel-Redirect');
 */
export function whyReserved(header: string): string | undefined {
  if (ORIGIN_WIDE.test(header)) return 'binds every site of the host';
  return PROXY_CONTROL.test(header.replaceAll('_', '-')) ? 'is a command to a proxy in front of the server' : undefined;
}
