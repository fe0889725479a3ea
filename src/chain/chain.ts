import type { SettingsChange } from '../api/settings.js';
import type { Step } from '../api/step.js';
import type { Awaitable } from '../base/timing/awaitable.js';
import type { HookTable } from './hook-table.js';
import type { Origin } from './origin.js';

/** Where to go on, once an answer has been applied to the request's state. */
export type Flow = 'next' | 'stop-site' | 'stop-host' | 'stop-all' | 'retry' | 'close' | 'abandon';

/** What a public `Chain` holds. */
export type Nodes = readonly ChainNode[];

export type ChainNode = StepNode | SitesNode | CustomNode;

export interface StepNode extends Origin {
  readonly kind: 'step';
  readonly step: Step;
  readonly hooks: HookTable | undefined;
  /** The chains that its tag compiled, such as the two of an `<if>`. */
  readonly branches: readonly Nodes[];
}

/** Neighbouring `<site>`s, indexed so that a request meets only those that can match it. */
export interface SitesNode {
  readonly kind: 'sites';
  readonly all: readonly Site[];
  /** Whether any holds an access rule or a rate limit. */
  readonly hasRules: boolean;
  /** By the first segment of their path, in lower case. Each list also holds the `unnamed` sites, all in document order. */
  readonly named: ReadonlyMap<string, readonly Site[]>;
  readonly unnamed: readonly Site[];
}

export interface Site extends Origin {
  /** Relative to the enclosing site, with a final slash; empty if the site matches everything. */
  readonly path: string;
  /** Whether even a GET for its path without that slash enters it. */
  readonly slashIsOptional: boolean;
  readonly settings: SettingsChange | undefined;
  readonly hasRules: boolean;
  /** Whether its rewrites and settings outlast it, for the sake of steps that follow its file. */
  readonly keepsChanges: boolean;
  readonly chain: Nodes;
}

/** A part of the chain that brings its own way to run. */
export interface CustomNode {
  readonly kind: 'custom';
  /** Takes the `RequestState`. */
  run(state: object): Awaitable<Flow>;
}

function firstSegment(path: string): string {
  const slash = path.indexOf('/');
  return (slash < 0 ? path : path.slice(0, slash)).toLowerCase();
}

/** The sites that a path may lie in. */
export function sitesFor({ named, unnamed }: SitesNode, subPath: string): readonly Site[] {
  return named.get(firstSegment(subPath)) ?? unnamed;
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
  return { kind: 'sites', all: sites, hasRules: sites.some(({ hasRules }) => hasRules), named, unnamed };
}
