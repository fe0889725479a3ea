/** The entry point of the thread on which `module.register` runs the module hooks, before Node 26. */
import type { InitializeHook, LoadHook, ResolveHook } from 'node:module';
import type { MessagePort } from 'node:worker_threads';
import type { LocalSources } from './local-modules.js';
import { type ModuleHooks, moduleHooks } from './module-hooks.js';
import { killWhenOrphaned } from './orphan-watch.js';

export interface HookData {
  /** Receives the hooks' reports. */
  readonly port: MessagePort;
  /** Texts to use instead of what is on disk. */
  readonly pinned: LocalSources;
  /** The process that this one must not outlive. */
  readonly parent: number | undefined;
}

let hooks: ModuleHooks;

export const initialize: InitializeHook<HookData> = ({ port, pinned, parent }) => {
  hooks = moduleHooks(pinned, (report) => port.postMessage(report));
  if (parent !== undefined) killWhenOrphaned(parent).unref();
};

export const resolve: ResolveHook = (specifier, context, next) => hooks.resolve(specifier, context, next);

export const load: LoadHook = (url, context, next) =>
  hooks.load(url, context, async (_, given) => {
    const loaded = await next(url, given);
    // CommonJS that comes with our source would get an incomplete `require`, and bypass `require-hook.ts`.
    return given !== context && loaded.format === 'commonjs' ? { format: 'commonjs' } : loaded;
  });
