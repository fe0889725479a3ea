import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import type { Extension } from '../api/extension.js';
import type { ServerContext } from '../api/server-context.js';
import { suggest } from '../diagnostics/suggest.js';
import { clearFileCache } from '../files/file-cache.js';

/** Carries out, in one worker, an order of the command pipe that is not the supervisor's own. */
export async function obeyOrder(
  [order = '', ...args]: string[],
  { extensions, context }: { extensions: readonly Extension[]; context: ServerContext },
): Promise<unknown> {
  if (order === 'gc') {
    setFlagsFromString('--expose-gc');
    return void runInNewContext('gc()');
  }
  if (order === 'clearcache') {
    clearFileCache();
    for (const { commands } of extensions) await commands?.clearcache?.([], context);
    return undefined;
  }
  const known = new Map<string, NonNullable<Extension['commands']>[string]>(
    extensions.flatMap(({ name, commands = {} }) =>
      Object.entries(commands).map(([command, run]) => [`${name}:${command}`, run] as const),
    ),
  );
  const run = known.get(order);
  if (run) return run(args, context);
  const all = ['reload', 'shutdown', 'reopen_logs', 'clearcache', 'gc', ...known.keys()];
  throw new Error(`there is no such order. ${suggest(order, all)}`);
}
