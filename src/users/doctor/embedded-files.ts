import { readFileSync } from 'node:fs';
import { normalizePath, pathToFileName } from '../../base/paths/path.js';
import { statOf } from './site-check.js';

const MAX_BYTES = 1024 * 1024;
const EMBEDDING = /<(?:link|script|img)\s(?:[^<>]*?\s)?(?:src|href)\s*=\s*["']?([^"'\s<>]+)/gi;
const ASSET = /\.(css|m?js|png|jpe?g|gif|svg|webp|avif|ico)$/i;

/**
 * The styles, scripts and pictures that a site's home page embeds, by their names below the published folder. Links do
 * not count: a page may link to something that is withheld for now, such as the solutions to an exercise.
 */
export function embeddedFiles(page: string, prefix: string): string[] {
  const stats = statOf(page);
  if (!stats?.isFile() || stats.size > MAX_BYTES) return [];
  const base = new URL(prefix, 'http://site.invalid');
  const html = readFileSync(page, 'utf8').replace(/<!--.*?(-->|$)/gs, '');
  return [...html.matchAll(EMBEDDING)].flatMap(([, reference = '']) => {
    const url = URL.canParse(reference, base.href) ? new URL(reference, base) : undefined;
    const path = url?.origin === base.origin ? pathToFileName(normalizePath(url.pathname) ?? '') : undefined;
    return path?.startsWith(prefix) && ASSET.test(path) ? [path.slice(prefix.length)] : [];
  });
}
