import Negotiator from 'negotiator';
import type { Request } from '../api/request.js';

type Encodings = (available: readonly string[], options: { preferred: readonly string[] }) => string[];

/**
 * Those of the `offered` content codings that the client would rather have than none, best first. Where the client
 * has no preference, the order of `offered` holds.
 *
 * @example
 * const [best] = acceptedEncodings(request, ['br', 'gzip']);
 */
export function acceptedEncodings(request: Request, offered: readonly string[]): string[] {
  if (!request.headers['accept-encoding']) return [];
  const preferred = [...offered, 'identity'];
  const negotiator = new Negotiator(request);
  // The published types lack the second parameter.
  const ranked = (negotiator.encodings as Encodings).call(negotiator, preferred, { preferred });
  return ranked.includes('identity') ? ranked.slice(0, ranked.indexOf('identity')) : ranked;
}
