import { codeOf, type Problem, reasonOf } from '../base/diagnostics/problem.js';
import { cannotWrite, probeLogFile } from '../base/logging/log-file.js';
import { probeLogFolder } from '../base/logging/log-folder.js';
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
  const logFolders = new Map(configuration.logFolders);
  for (const path of mayLackRights ? [] : logFolders.keys()) {
    await probeLogFolder(path).catch((error: unknown) => {
      logFolders.set(path, { fault: `cannot write logs in ${path}: ${reasonOf(error)}` });
    });
  }
  return { ...configuration, logFolders, problems, warnings };
}
