import type { Request } from '../../api/request.js';
import { parsePreferences } from './header-values.js';

/**
 * Those of the `offered` content codings that the client would rather have than none, best first. Where the client
 * has no preference, the order of `offered` holds.
 *
 * @example
 * const [best] = acceptedEncodings(request, ['br', 'gzip']);
 */
export function acceptedEncodings(request: Request, offered: readonly string[]): string[] {
  const header = request.headers['accept-encoding'];
  if (!header) return [];
  const preferences = parsePreferences(header, 0);
  const qualityOf = (coding: string): number | undefined => {
    const name = coding.toLowerCase();
    return (preferences.find(({ value }) => value === name) ?? preferences.find(({ value }) => value === '*'))?.quality;
  };
  const identity = qualityOf('identity') ?? 0;
  return offered
    .map((coding) => ({ coding, quality: qualityOf(coding) ?? 0 }))
    .filter(({ quality }) => quality > 0 && quality >= identity)
    .sort((a, b) => b.quality - a.quality)
    .map(({ coding }) => coding);
}
