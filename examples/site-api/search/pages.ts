import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';

export interface Page {
  /** Its URL's path, escaped. */
  readonly path: string;
  readonly text: string;
}

const UNSEEN = /<!--.*?-->|<(script|style)\b.*?<\/\1\s*>/gis;
const TAG = /<[/!]?([a-z][\w-]*)(?:"[^"]*"|'[^']*'|[^"'>])*>/gi;
const INLINE = /^(a|abbr|b|code|em|i|kbd|mark|s|small|span|strong|sub|sup|u)$/i;
const ENTITIES = new Map(Object.entries({ amp: '&', lt: '<', gt: '>', quot: '"', apos: "'", nbsp: ' ' }));

/** The HTML files in and below a folder that is served at `base`, less dotfiles and symbolic links. */
export async function readPages(dir: string, base: string): Promise<Page[]> {
  const pages: Page[] = [];
  for (const entry of await readdir(dir, { withFileTypes: true })) {
    if (entry.name.startsWith('.')) continue;
    const file = join(dir, entry.name);
    const path = base + encodeURIComponent(entry.name);
    if (entry.isDirectory()) pages.push(...(await readPages(file, `${path}/`)));
    if (entry.isFile() && file.endsWith('.html')) pages.push({ path, text: textOf(await readFile(file, 'utf8')) });
  }
  return pages;
}

/** Close to what a reader sees of the site's own pages. It is no sanitiser. */
function textOf(html: string): string {
  return html
    .replace(UNSEEN, ' ')
    .replace(TAG, (_, name: string) => (INLINE.test(name) ? '' : ' '))
    .replace(/&(#?\w+);/g, (_, name: string) => characterOf(name))
    .replace(/\s+/g, ' ')
    .trim();
}

function characterOf(entity: string): string {
  const code = Number(entity.replace('#', '0'));
  return code <= 0x10ffff ? String.fromCodePoint(code) : (ENTITIES.get(entity) ?? ' ');
}
