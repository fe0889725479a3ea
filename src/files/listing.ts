import { Readable } from 'node:stream';
import { setImmediate as yieldTurn } from 'node:timers/promises';
import type { Reply } from '../api/reply.js';
import type { Preference, Request } from '../api/request.js';
import { escapeHtml, PAGE_END, PAGE_HEADERS, pageStart } from '../base/html-layout.js';
import { pathToFileName } from '../base/paths/path.js';
import type { Place } from '../base/paths/place.js';
import { type DirectoryEntry, readDirectory } from './directory.js';
import { comparison, type SortOrder, sortInSlices } from './listing-order.js';

const COLUMNS = { name: 'Name', size: 'Size', modified: 'Modified' } as const;
type Column = keyof typeof COLUMNS;

/** How many entries are rendered before other requests get a turn. */
const SLICE = 500;

const STYLE = `h1 a{padding-right:.3em}h1 a:first-child{padding-left:.2em}
table{width:100%;border-collapse:collapse}
th,td{padding:.45rem .6rem;text-align:right;white-space:nowrap;vertical-align:baseline}
th:first-child,td:first-child{text-align:left;white-space:normal;overflow-wrap:anywhere;width:100%}
th{font-size:.85rem;border-bottom:2px solid var(--rule)}th a{color:var(--soft)}
td{border-bottom:1px solid var(--rule);color:var(--soft);font-variant-numeric:tabular-nums}
td a{display:block}tbody tr:hover{background:var(--tint)}.folder{font-weight:600}
@media(max-width:34rem){th,td{padding:.55rem .3rem;font-size:.9rem}time span{display:none}}`;

/** A folder's listing: HTML, or JSON if the client prefers that. `?sort=size&order=desc` orders it. */
export async function listingResponse(request: Request, place: Place): Promise<Reply> {
  const asked = request.params.get('sort') ?? '';
  const column = Object.hasOwn(COLUMNS, asked) ? (asked as Column) : 'name';
  const order = { column, descending: request.params.get('order') === 'desc' };
  const entries = await sortInSlices(await readDirectory(request, place), comparison(order));
  const json = prefersJson(request.accept);
  const pieces = json
    ? render('[', entries, jsonRow, ']\n')
    : render(tableStart(request, order), entries, htmlRow, `</tbody></table>${count(entries)}${PAGE_END}`);
  const headers = { ...(json ? { 'content-type': 'application/json' } : PAGE_HEADERS), vary: 'Accept' };
  return { status: 200, headers, body: Readable.from(pieces, { objectMode: false }) };
}

/** The higher quality wins, then the more specific media range, then the one that the client wrote first. */
function prefersJson(accept: readonly Preference[]): boolean {
  const json = bestRange(accept, ['application/json', 'application/*', '*/*']);
  const html = bestRange(accept, ['text/html', 'text/*', '*/*']);
  if (!json || json.quality === 0) return false;
  if (!html) return true;
  if (json.quality !== html.quality) return json.quality > html.quality;
  if (json.wildcards !== html.wildcards) return json.wildcards < html.wildcards;
  return json.index < html.index;
}

/** Finds the first of `ranges` that the client lists. A range with parameters asks for some other type. */
function bestRange(
  accept: readonly Preference[],
  ranges: readonly string[],
): { quality: number; wildcards: number; index: number } | undefined {
  for (const [wildcards, range] of ranges.entries()) {
    const listed = accept.filter(({ value, parameters }) => value === range && Object.keys(parameters).length === 0);
    const best = listed.findLast(({ quality }) => quality === listed[0]?.quality);
    if (best) return { quality: best.quality, wildcards, index: accept.indexOf(best) };
  }
  return undefined;
}

async function* render(
  start: string,
  entries: readonly DirectoryEntry[],
  row: (entry: DirectoryEntry, index: number) => string,
  end: string,
): AsyncGenerator<string> {
  yield start;
  for (let from = 0; from < entries.length; from += SLICE) {
    yield entries
      .slice(from, from + SLICE)
      .map((entry, index) => row(entry, from + index))
      .join('');
    await yieldTurn();
  }
  yield end;
}

function jsonRow(entry: DirectoryEntry, index: number): string {
  return (index > 0 ? ',\n' : '') + JSON.stringify({ ...entry, modified: new Date(entry.modified) });
}

function tableStart(request: Request, order: SortOrder): string {
  const title = `Index of ${pathToFileName(request.originalPath) ?? request.originalPath}`;
  const heads = Object.entries(COLUMNS).map(([column, label]) => {
    const current = column === order.column;
    const link = `?sort=${column}${current && !order.descending ? '&amp;order=desc' : ''}`;
    const sorted = current ? ` aria-sort="${order.descending ? 'descending' : 'ascending'}"` : '';
    return `<th${sorted}><a href="${link}">${label}${current ? (order.descending ? ' ↓' : ' ↑') : ''}</a></th>`;
  });
  const parent =
    request.originalPath === '/' ? '' : '<tr><td colspan="3"><a href="../">← Parent folder</a></td></tr>\n';
  return `${pageStart(title, STYLE)}<h1>Index of ${breadcrumbs(request.originalPath)}</h1>
<table><thead><tr>${heads.join('')}</tr></thead><tbody>\n${parent}`;
}

/** The path, with a link for each folder above. The links are relative, so they hold behind a proxy that adds a prefix. */
function breadcrumbs(path: string): string {
  const names = path.split('/').map((name) => escapeHtml(pathToFileName(name) ?? name));
  const last = names.pop();
  const folders = names.map((name, index) => {
    const up = '../'.repeat(names.length - 1 - index);
    return up ? `<a href="${up}">${name}/</a>` : `${name}/`;
  });
  return folders.join('') + last;
}

function htmlRow({ name, type, size, modified }: DirectoryEntry): string {
  const slash = type === 'directory' ? '/' : '';
  const link = `<a${slash && ' class="folder"'} href="./${encodeURIComponent(name)}${slash}">${escapeHtml(name)}${slash}</a>`;
  const time = new Date(modified).toJSON() ?? '';
  const date = `<time datetime="${time}">${time.slice(0, 10)}<span> ${time.slice(11, 16)} UTC</span></time>`;
  return `<tr><td>${link}</td><td>${slash ? '–' : formatSize(size)}</td><td>${date}</td></tr>\n`;
}

function count({ length }: readonly DirectoryEntry[]): string {
  return `<p class="soft">${length === 1 ? '1 entry' : `${length.toLocaleString('en')} entries`}</p>`;
}

function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${'KMGT'[power - 1]}iB`;
}
