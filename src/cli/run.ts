import { once } from 'node:events';
import { type ConfigInput, readConfiguration } from '../config/configuration.js';
import { portUrl } from '../config/port.js';
import { ConfigError, summarizeProblem } from '../diagnostics/problem.js';
import { bind } from '../http/bind.js';
import { Front } from '../http/front.js';
import { createAccessLog } from '../logging/access-log.js';
import { LogOutputs } from '../logging/log-outputs.js';
import { createLogger, type LogLevel } from '../logging/logger.js';
import { loadApplication } from '../server/application.js';
import { type FolderFlags, folderConfiguration } from './serve-folder.js';

export interface RunFlags extends FolderFlags {
  readonly config?: string;
  readonly serve?: string;
  readonly silent?: boolean;
  readonly verbose?: number;
  readonly veryverbose?: boolean;
  readonly debug?: boolean;
}

const LEVELS: readonly LogLevel[] = ['warn', 'info', 'debug'];

/** Serves until told to stop. `commands` are the names that a mistyped folder may have been meant as. */
export async function run(dir: string | undefined, flags: RunFlags, commands: readonly string[]): Promise<void> {
  const configuration = readConfiguration(chooseInput(dir, flags, commands));
  const { settings } = configuration;
  const level = LEVELS[flags.debug ? 3 : flags.veryverbose ? 2 : (flags.verbose ?? 0)] ?? 'trace';
  const outputs = new LogOutputs(flags.silent ?? false);
  const logger = createLogger(outputs.write, level);
  const accessLog = createAccessLog(settings.accessLog ?? 'json', outputs.write);
  const application = await loadApplication(configuration, { logger, accessLog });
  (await outputs.prepare(settings))(true);
  for (const warning of application.warnings) logger.warn(summarizeProblem(warning));
  const front = new Front(application, configuration, 1);
  for (const port of settings.ports) {
    const bound = await bind(port);
    await front.listen(bound);
    outputs.print('stdout', `Serving ${portUrl(bound.port)}\n`);
  }
  await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  await front.drain(settings.shutdownTimeout, false);
  await outputs.close();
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
