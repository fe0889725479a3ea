import { ConfigError, formatWarning, problemsOf } from '../base/diagnostics/problem.js';
import { createLogger, readableLines } from '../base/logging/logger.js';
import { findAccount } from '../config/account.js';
import { withLogFileProblems } from '../config/check-log-files.js';
import { type Configuration, readConfiguration } from '../config/configuration.js';
import { dropPrivileges } from '../process/worker/drop-privileges.js';
import { type Application, loadApplication } from '../server/application.js';

/**
 * Loads a configuration for a command that binds no port and writes no log file, and prints its warnings. With `audit`,
 * also runs the slow checks.
 */
export async function loadOffline(
  file: string,
  { audit = false, localStore = false } = {},
): Promise<{ configuration: Configuration; application: Application }> {
  const written = readConfiguration({ file });
  const configuration = audit ? await withLogFileProblems(written) : written;
  // Under root, extensions run as the server's account here too, and meet the same file permissions.
  const account = await findAccount(configuration).catch((error: unknown) => {
    throw new ConfigError([...configuration.problems, ...problemsOf(error)]);
  });
  await dropPrivileges(account, configuration);
  const logger = createLogger((_, lines) => process.stderr.write(readableLines(lines)), 'warn');
  const application = await loadApplication(configuration, {
    logger,
    workers: configuration.settings.workers,
    localStore,
  });
  const warnings = [...application.warnings, ...(audit ? await application.audit() : [])];
  for (const warning of warnings) console.error(`${formatWarning(warning)}\n`);
  return { configuration, application: { ...application, warnings } };
}
