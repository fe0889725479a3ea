import type { ConfigInput } from '../config/configuration.js';
import { ConfigError } from '../diagnostics/problem.js';
import type { LogLevel } from '../logging/logger.js';
import { supervise } from '../supervisor/supervise.js';
import { isDaemon, reportReady, startDaemon } from './daemon.js';
import { type FolderFlags, folderConfiguration } from './serve-folder.js';

export interface RunFlags extends FolderFlags {
  readonly config?: string;
  readonly serve?: string;
  readonly daemon?: boolean;
  readonly pidfile?: string;
  readonly watch?: boolean;
  readonly silent?: boolean;
  readonly verbose?: number;
  readonly veryverbose?: boolean;
  readonly debug?: boolean;
}

const LEVELS: readonly LogLevel[] = ['warn', 'info', 'debug'];

/** Serves until told to stop. `commands` are the names that a mistyped folder may have been meant as. */
export async function run(dir: string | undefined, flags: RunFlags, commands: readonly string[]): Promise<void> {
  const input = chooseInput(dir, flags, commands);
  if (flags.daemon && !isDaemon) {
    process.exitCode = await startDaemon();
    return;
  }
  await supervise({
    input,
    logLevel: LEVELS[flags.debug ? 3 : flags.veryverbose ? 2 : (flags.verbose ?? 0)] ?? 'trace',
    silent: flags.silent ?? false,
    watch: flags.watch ?? false,
    pidFile: flags.pidfile,
    onReady: isDaemon ? reportReady : () => {},
  });
}

function chooseInput(dir: string | undefined, flags: RunFlags, commands: readonly string[]): ConfigInput {
  if ([dir, flags.serve, flags.config].filter((given) => given !== undefined).length > 1) {
    const hint = commands.includes(dir ?? '') ? `Write the command first: ozoned ${dir} -c FILE` : undefined;
    throw new ConfigError({ message: 'name one configuration file or one folder, not several', hint });
  }
  if (flags.config === undefined) return folderConfiguration(dir ?? flags.serve ?? '.', flags, commands);
  if (flags.port !== undefined || flags.host || flags.directoryListing) {
    const hint = 'With -c, write <port> and <listdirs> in the file.';
    throw new ConfigError({ message: '--port, --host and --directory-listing are for serving a folder', hint });
  }
  return { file: flags.config };
}
