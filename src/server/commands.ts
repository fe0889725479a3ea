import { runInNewContext } from 'node:vm';
import type { Extension } from '../api/extension.js';
import type { ServerContext } from '../api/server-context.js';
import { suggest } from '../base/diagnostics/suggest.js';
import { requirePackage } from '../base/require.js';
import { clearFileCache } from '../files/file-cache.js';
import { NO_SUCH_COMMAND } from './ipc/protocol.js';

/** Runs a worker-level command in this worker: `gc`, `clearcache`, or an extension's `NAME:COMMAND`. */
export async function runWorkerCommand(
  [command = '', ...args]: string[],
  { extensions, context }: { extensions: readonly Extension[]; context: ServerContext },
): Promise<unknown> {
  if (command === 'gc') {
    requirePackage<typeof import('node:v8')>('node:v8').setFlagsFromString('--expose-gc');
    runInNewContext('gc()');
    return undefined;
  }
  if (command === 'clearcache') {
    clearFileCache();
    for (const { commands } of extensions) await commands?.clearcache?.([], context);
    return undefined;
  }
  const known = new Map<string, NonNullable<Extension['commands']>[string]>(
    extensions.flatMap(({ name, commands = {} }) =>
      Object.entries(commands).map(([key, run]) => [`${name}:${key}`, run] as const),
    ),
  );
  const run = known.get(command);
  if (run) return run(args, context);
  const all = ['reload', 'shutdown', 'reopen_logs', 'clearcache', 'gc', ...known.keys()];
  throw new Error(`${NO_SUCH_COMMAND}. ${suggest(command, all)}`);
}
