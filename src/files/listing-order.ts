import { setImmediate as yieldTurn } from 'node:timers/promises';
import type { DirectoryEntry } from './directory.js';

export interface SortOrder {
  readonly column: 'name' | 'size' | 'modified';
  readonly descending: boolean;
}

/** How many entries are sorted before other requests get a turn. */
const SLICE = 500;

type Comparison = (a: DirectoryEntry, b: DirectoryEntry) => number;

export function comparison({ column, descending }: SortOrder): Comparison {
  const collator = new Intl.Collator('en', { numeric: true });
  return (a, b) => {
    if (a.type !== b.type) return a.type === 'directory' ? -1 : 1;
    const difference = (column === 'name' ? 0 : a[column] - b[column]) || collator.compare(a.name, b.name);
    return descending ? -difference : difference;
  };
}

/** A merge sort that pauses, since collating 100,000 names in one go would hold the server for most of a second. */
export async function sortInSlices(entries: DirectoryEntry[], compare: Comparison): Promise<DirectoryEntry[]> {
  if (entries.length <= SLICE) return entries.sort(compare);
  const half = entries.length >> 1;
  const left = await sortInSlices(entries.slice(0, half), compare);
  const right = await sortInSlices(entries.slice(half), compare);
  for (let l = 0, r = 0; l + r < entries.length; ) {
    if ((l + r) % (4 * SLICE) === 0) await yieldTurn();
    const a = left[l];
    const b = right[r];
    if (a && (!b || compare(a, b) <= 0)) {
      entries[l + r] = a;
      l += 1;
    } else {
      entries[l + r] = b as DirectoryEntry;
      r += 1;
    }
  }
  return entries;
}
