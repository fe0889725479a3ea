import { domainToASCII } from 'node:url';

/** One name of a `hostfilter`. */
export interface HostPattern {
  /** The text between the wildcards. */
  readonly parts: readonly string[];
  readonly port: number | undefined;
}

const NAME = /^(\[[0-9a-f:.*]+\]|[\p{L}\p{M}\p{N}_.*-]+)(?::(\d{1,5}|\*))?$/u;

export function parseHostFilter(filter: string): HostPattern[] {
  return (filter || '*').split(/\s+/).map((word) => {
    const [, name, port] = NAME.exec(word.toLowerCase()) ?? [];
    if (name === undefined || Number(port) > 65535) {
      throw new Error(`"${word}" is not a host name with an optional port; separate names with spaces`);
    }
    const labels = name.replace(/\.$/, '').split('.');
    const ascii = labels.map((label) => (/^\p{ASCII}*$/u.test(label) ? label : domainToASCII(label))).join('.');
    return { parts: ascii.split('*'), port: port && port !== '*' ? Number(port) : undefined };
  });
}

/** Finds the items whose filter matches a host, in their order, without trying every filter. */
export class HostIndex<Item extends { readonly filter: readonly HostPattern[] }> {
  readonly #rank = new Map<Item, number>();
  /** Items by a plain name, or by the `.suffix` that a wildcard name ends in. */
  readonly #bySuffix = new Map<string, Item[]>();
  readonly #unindexed: Item[] = [];

  constructor(items: readonly Item[]) {
    for (const item of items) {
      this.#rank.set(item, this.#rank.size);
      for (const suffix of new Set(item.filter.map(suffixOf))) {
        const list = suffix === '' ? this.#unindexed : (this.#bySuffix.get(suffix) ?? []);
        list.push(item);
        if (suffix !== '') this.#bySuffix.set(suffix, list);
      }
    }
  }

  matching(host: string, port: number): Item[] {
    let candidates = this.#unindexed;
    for (let at = 0; at >= 0 && this.#bySuffix.size > 0; at = host.indexOf('.', at + 1)) {
      const more = this.#bySuffix.get(host.slice(at));
      if (more) candidates = candidates.length === 0 ? more : this.#merge(candidates, more);
    }
    return candidates.filter(({ filter }) => filter.some((pattern) => matchesHost(pattern, host, port)));
  }

  #merge(some: Item[], more: Item[]): Item[] {
    return [...new Set([...some, ...more])].sort((a, b) => (this.#rank.get(a) ?? 0) - (this.#rank.get(b) ?? 0));
  }
}

function suffixOf({ parts }: HostPattern): string {
  const last = parts.at(-1) ?? '';
  return parts.length === 1 ? last : last.replace(/^[^.]*/, '');
}

function matchesHost({ parts, port: wanted }: HostPattern, host: string, port: number): boolean {
  if (wanted !== undefined && wanted !== port) return false;
  const first = parts[0] ?? '';
  if (parts.length === 1) return host === first;
  if (!host.startsWith(first)) return false;
  let at = first.length;
  for (let index = 1; index < parts.length - 1; index++) {
    const part = parts[index] ?? '';
    const start = host.indexOf(part, at);
    if (start < 0) return false;
    at = start + part.length;
  }
  const last = parts[parts.length - 1] ?? '';
  return host.length - last.length >= at && host.endsWith(last);
}
