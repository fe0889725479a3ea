import type { Duplex } from 'node:stream';
import type { Headers, Reply, Request } from 'ozoned';
import { endToEnd } from './headers.js';

/** How long one side may stay open after the other has closed. */
const HALF_OPEN_MS = 5000;

/** The 101 response that joins the client to an upstream which has switched protocols. */
export function tunnelResponse(request: Request, headers: Headers, upstream: Duplex): Reply {
  upstream.on('error', () => {});
  request.defer(() => upstream.destroy());
  const own = [
    'HTTP/1.1 101 Switching Protocols',
    'connection: Upgrade',
    `upgrade: ${headers.upgrade ?? request.upgrade}`,
  ];
  return {
    status: 101,
    headers: endToEnd(headers),
    upgrade: (client, lines) => tunnel(client, [...own, ...lines], upstream),
  };
}

/** Completes the client's handshake, then copies bytes both ways until either side leaves. */
function tunnel(client: Duplex, head: readonly string[], upstream: Duplex): void {
  client.write(`${head.join('\r\n')}\r\n\r\n`, 'latin1');
  client.pipe(upstream).pipe(client);
  const closeSoon = (): void => {
    setTimeout(() => client.destroy(), HALF_OPEN_MS).unref();
  };
  client.once('end', closeSoon);
  const onUpstreamGone = (): void => {
    client.end();
    closeSoon();
  };
  if (upstream.destroyed) onUpstreamGone();
  else upstream.once('close', onUpstreamGone);
}
