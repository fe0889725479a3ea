import type { UserFileOptions, UserScope } from '../api/context.js';
import type { Step } from '../api/extension.js';
import type { SettingsChange } from '../api/settings.js';
import type { Position } from '../diagnostics/position.js';
import type { ProcessorShare } from '../timing/processor-share.js';
import type { Routes } from '../user-rules/routes.js';
import type { HookTable } from './hook-table.js';

/** Compiled steps, ready to run. To an extension it is opaque: pass it back in a `sub-result` answer. */
export type Chain = readonly ChainNode[];

export type ChainNode = StepNode | SitesNode | UserFileNode;

/** Where a part of the chain comes from, for logs and `ozoned explain`. */
export interface Origin {
  readonly tag: string;
  readonly extension: string;
  readonly position: Position | undefined;
  /** In a user's file, the account that its running time is charged to. */
  readonly share?: ProcessorShare | undefined;
}

export interface StepNode extends Origin {
  readonly kind: 'step';
  readonly step: Step;
  readonly hooks: HookTable | undefined;
  /** The chains that its tag compiled, such as the two of an `<if>`. */
  readonly branches: readonly Chain[];
}

/** Neighbouring `<site>`s, indexed so that a request meets only those that can match it. */
interface SitesNode {
  readonly kind: 'sites';
  readonly all: readonly Site[];
  /** By the first segment of their path. Each list also holds the `unnamed` sites, all in document order. */
  readonly named: ReadonlyMap<string, readonly Site[]>;
  readonly unnamed: readonly Site[];
}

export interface Site extends Origin {
  /** Relative to the enclosing site, with a final slash; empty if the site matches everything. */
  readonly path: string;
  readonly settings: SettingsChange | undefined;
  /** Whether its rewrites and settings outlast it, for the sake of the last steps of a user's file. */
  readonly keepsChanges: boolean;
  readonly chain: Chain;
}

/** A user's file. It runs like a site, except that its settings outlast it. */
export interface UserFileNode {
  readonly kind: 'user';
  readonly user: UserScope;
  readonly share: ProcessorShare;
  readonly settings: SettingsChange;
  readonly chain: Chain;
  readonly last: Chain | undefined;
  readonly ownSettings: UserFileOptions['settings'];
  readonly vet: UserFileOptions['vet'];
  /** Present if the file protects anything. */
  readonly routes: Routes | undefined;
  /** The steps that run after `last`. */
  readonly fallbacks: ReadonlySet<StepNode>;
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
  return { kind: 'sites', all: sites, named, unnamed };
}
