import type { Duplex } from 'node:stream';

/** How long one side may stay open after the other has closed. */
const HALF_OPEN_MS = 5000;

/** Completes the client's WebSocket handshake, then copies bytes both ways until either side leaves. */
export function tunnel(client: Duplex, headerLines: readonly string[], upstream: Duplex): void {
  const head = ['HTTP/1.1 101 Switching Protocols', 'connection: Upgrade', 'upgrade: websocket', ...headerLines];
  client.write(`${head.join('\r\n')}\r\n\r\n`, 'latin1');
  client.pipe(upstream).pipe(client);
  const windDown = (): void => void setTimeout(() => client.destroy(), HALF_OPEN_MS).unref();
  client.once('end', windDown);
  const onUpstreamGone = (): void => {
    client.end();
    windDown();
  };
  if (upstream.destroyed) onUpstreamGone();
  else upstream.once('close', onUpstreamGone);
}
