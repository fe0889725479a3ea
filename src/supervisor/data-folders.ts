import type { Account } from '../config/account.js';
import type { ServerSettings } from '../config/server-settings.js';
import { reasonOf } from '../diagnostics/problem.js';
import { openFolder } from '../system/trusted-path.js';

/** Creates `<datadir>` and `<uploaddir>` for the workers, which may lack the right to. Returns what went wrong. */
export async function createDataFolders(
  { dataDir, uploadDir }: ServerSettings,
  owner: Account | undefined,
): Promise<string[]> {
  const failures: string[] = [];
  for (const path of [dataDir, uploadDir]) {
    try {
      if (path) (await openFolder(path, { owner })).close();
    } catch (error) {
      failures.push(`cannot create ${path}: ${reasonOf(error)}`);
    }
  }
  return failures;
}
