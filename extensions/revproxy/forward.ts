import { HttpError, type Reply } from 'ozoned';
import type { Upstream } from './balancer.js';
import type { Outgoing } from './outgoing.js';
import { type Client, UpstreamError } from './outgoing.js';

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE', 'TRACE']);
const TIMEOUTS = new Set(['UND_ERR_CONNECT_TIMEOUT', 'UND_ERR_HEADERS_TIMEOUT', 'UND_ERR_BODY_TIMEOUT', 'ETIMEDOUT']);

/**
 * Tries the upstreams in order. A request goes on to the next if it was never sent, or if it is idempotent and its body
 * can be sent again. In that case it also gets a new connection to the same upstream after a stale one.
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
      const mayRepeat = (error.stage === 'unsent' || IDEMPOTENT.has(method)) && body?.canReplay !== false;
      afterStale = error.stage === 'stale';
      // A client that leaves, or a request that could not even be formed, says nothing of the upstream.
      const isUpstreamsFault = thrown === error && !request.signal.aborted;
      if (isUpstreamsFault && !afterStale) upstream.markDown(error.message);
      if (!afterStale) index += 1;
      if (isUpstreamsFault && mayRepeat && index < upstreams.length) continue;
      const cause = new Error(`${address.label}: ${error.message}`);
      throw new HttpError(TIMEOUTS.has(error.cause.code ?? '') ? 504 : 502, undefined, { cause });
    }
  }
}
