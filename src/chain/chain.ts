import type { SettingsChange } from '../api/settings.js';
import type { Step } from '../api/step.js';
import type { Awaitable } from '../timing/awaitable.js';
import type { Flow } from './flow.js';
import type { HookTable } from './hook-table.js';
import type { Origin } from './origin.js';
import type { RequestState } from './state.js';

/** What a public `Chain` holds. */
export type Nodes = readonly ChainNode[];

export type ChainNode = StepNode | SitesNode | UserFileNode;

export interface StepNode extends Origin {
  readonly kind: 'step';
  readonly step: Step;
  readonly hooks: HookTable | undefined;
  /** The chains that its tag compiled, such as the two of an `<if>`. */
  readonly branches: readonly Nodes[];
}

/** Neighbouring `<site>`s, indexed so that a request meets only those that can match it. */
interface SitesNode {
  readonly kind: 'sites';
  readonly all: readonly Site[];
  /** Those that hold a step which refuses requests. */
  readonly guarded: readonly Site[];
  /** By the first segment of their path. Each list also holds the `unnamed` sites, all in document order. */
  readonly named: ReadonlyMap<string, readonly Site[]>;
  readonly unnamed: readonly Site[];
}

export interface Site extends Origin {
  /** Relative to the enclosing site, with a final slash; empty if the site matches everything. */
  readonly path: string;
  readonly settings: SettingsChange | undefined;
  readonly hasGuard: boolean;
  /** Whether its rewrites and settings outlast it, for the sake of the last steps of a user's file. */
  readonly keepsChanges: boolean;
  readonly chain: Nodes;
}

/** A user's file, which brings its own way to run. */
export interface UserFileNode {
  readonly kind: 'user';
  run(state: RequestState): Awaitable<Flow>;
}

export function firstSegment(path: string): string {
  const slash = path.indexOf('/');
  return slash < 0 ? path : path.slice(0, slash);
}

export function indexSites(sites: readonly Site[]): SitesNode {
  const named = new Map<string, Site[]>();
  const unnamed: Site[] = [];
  for (const site of sites) {
    if (site.path === '') {
      for (const list of [unnamed, ...named.values()]) list.push(site);
      continue;
    }
    const segment = firstSegment(site.path);
    const list = named.get(segment) ?? [...unnamed];
    list.push(site);
    named.set(segment, list);
  }
  return { kind: 'sites', all: sites, guarded: sites.filter(({ hasGuard }) => hasGuard), named, unnamed };
}
