import type { Relay } from 'ozoned/toolkit';
import { upstreamHeaders } from './headers.js';
import { NodeClient } from './node-client.js';
import { gatewayError, UpstreamError } from './outgoing.js';
import { ReplayableBody } from './replayable-body.js';

const clients = (): { client?: NodeClient } => ({});

/** No connection is kept, because the same path may lead to another's socket by the next request. */
export const relay: Relay = async (request, { socketPath, label, target }, context) => {
  const shared = context.shared(clients);
  shared.client ??= new NodeClient({
    timeoutMs: Math.ceil(context.server.upstreamTimeout * 1000),
    timeoutSetting: '<servertimeout>',
    ca: undefined,
    servername: undefined,
    untrusted: true,
  });
  const { method, upgrade } = request;
  const address = { label, origin: 'http://localhost', socketPath };
  const headers = upstreamHeaders(request, true);
  const body = request.hasBody ? new ReplayableBody(request.body()) : undefined;
  try {
    const reply = await shared.client.send({ request, address, method, target, upgrade, headers, body, fresh: true });
    return { ...reply, headers: { ...reply.headers, trailer: undefined }, trailers: undefined };
  } catch (error) {
    if (body?.error) throw body.error;
    const { stage, cause } = error instanceof UpstreamError ? error : new UpstreamError('taken', error as Error);
    cause.message = cause.message.replace(socketPath, () => label);
    throw gatewayError(address, stage === 'unsent' ? 'is down' : 'failed', cause);
  }
};
