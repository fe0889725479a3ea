import type { Reply } from 'ozoned';
import type { Upstream } from './balancer.js';
import type { Outgoing } from './outgoing.js';
import { type Client, gatewayError, UpstreamError } from './outgoing.js';

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE', 'TRACE']);

/**
 * Tries the upstreams in order. A request goes on to the next if it was never sent, or if the connection was closed on
 * it, it is idempotent and its body can be sent again. After a stale connection, it gets a new one to the same upstream.
 * A late or invalid response fails only its own request: the next upstream would most likely do the same with it.
 */
export async function forward(
  outgoing: Omit<Outgoing, 'address'>,
  upstreams: readonly Upstream[],
  client: Pick<Client, 'send'>,
): Promise<Reply> {
  const { request, method, target, headers, upgrade, body, fresh } = outgoing;
  let index = 0;
  let afterStale = false;
  for (;;) {
    const upstream = upstreams[index] as Upstream;
    const { address } = upstream;
    upstream.active += 1;
    try {
      const reply = await client.send({
        request,
        method,
        target,
        headers,
        upgrade,
        body,
        address,
        fresh: fresh || afterStale,
      });
      request.defer(() => upstream.active--);
      upstream.markUp();
      return reply;
    } catch (thrown) {
      upstream.active -= 1;
      if (body?.error) throw body.error;
      const error = thrown instanceof UpstreamError ? thrown : new UpstreamError('unsent', thrown as Error);
      // A client that leaves, or a request that could not even be formed, says nothing of the upstream.
      if (thrown !== error || request.signal.aborted || error.stage === 'taken') {
        throw gatewayError(address, 'failed', error.cause);
      }
      afterStale = error.stage === 'stale';
      if (!afterStale) index += 1;
      const mayRepeat = (error.stage === 'unsent' || IDEMPOTENT.has(method)) && body?.canReplay !== false;
      const repeats = mayRepeat && index < upstreams.length;
      // A request that fails has its own line in the log.
      if (!afterStale) upstream.markDown(repeats ? error.message : undefined);
      if (!repeats) throw gatewayError(address, afterStale ? 'failed' : 'is down', error.cause);
    }
  }
}
