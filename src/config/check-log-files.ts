import { codeOf, type Problem } from '../base/diagnostics/problem.js';
import { cannotWrite, probeLogFile } from '../base/logging/log-file.js';
import { isRoot } from './account.js';
import type { Configuration } from './configuration.js';

/** Adds the problems that opening the log files would meet. Call it before dropping privileges. */
export async function withLogFileProblems(configuration: Configuration): Promise<Configuration> {
  const problems: Problem[] = [...configuration.problems];
  const warnings: Problem[] = [...configuration.warnings];
  // With a `<user>`, the server is started by root, who may write where this process may not.
  const mayLackRights = !isRoot() && configuration.settings.user !== undefined;
  for (const file of configuration.logFiles.values()) {
    await probeLogFile(file).catch((error: unknown) => {
      (mayLackRights && codeOf(error) === 'EACCES' ? warnings : problems).push(cannotWrite(file, error));
    });
  }
  return { ...configuration, problems, warnings };
}
