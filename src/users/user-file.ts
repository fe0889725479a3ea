import type { UserFileOptions, UserScope } from '../api/context.js';
import type { SettingsChange } from '../api/settings.js';
import type { Nodes, StepNode } from '../chain/chain.js';
import type { Placed } from '../chain/outline.js';
import type { LinkedNames } from './linked-names.js';
import type { ProcessorShare } from './processor-share.js';
import type { Routes } from './routes.js';

/** A compiled user's file. It runs like a site, except that without `last` its settings outlast it. */
export interface UserFile {
  readonly user: UserScope;
  readonly share: ProcessorShare;
  /** Adds the file and its password files to what is never served. */
  readonly settings: SettingsChange;
  readonly chain: Nodes;
  readonly last: Nodes | undefined;
  readonly ownSettings: UserFileOptions['settings'];
  readonly vet: UserFileOptions['vet'];
  /** Whether it holds an access rule or a hiding rule. */
  readonly protects: boolean;
  /** Whether it has a hiding rule that a request loses when it leaves the rule's site. */
  readonly hidesInPassing: boolean;
  readonly routes: Routes;
  readonly names: LinkedNames;
  /** The steps that run after `last`. */
  readonly fallbacks: ReadonlySet<StepNode>;
  /** Those of them that hold no steps and depend on no condition, the deepest first. */
  readonly errorPages: readonly Placed[];
}
