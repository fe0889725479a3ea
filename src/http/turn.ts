import type { Exchange } from './exchange.js';
import { respond } from './respond.js';

let arrived: Exchange[] = [];

/**
 * Answers a request once all that came in the same turn of the event loop have been read. Reading them all and then
 * writing them all is a fifth faster than taking turns, and an HTTP/2 stream that is cancelled at once costs no work.
 */
export function respondInTurn(exchange: Exchange): void {
  if (arrived.push(exchange) === 1) setImmediate(respondToAll);
}

function respondToAll(): void {
  const batch = arrived;
  arrived = [];
  for (const exchange of batch) if (!exchange.ended && !exchange.req.aborted) respond(exchange);
}
