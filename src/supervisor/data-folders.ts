import { chownSync, mkdirSync } from 'node:fs';
import { type Account, isRoot } from '../config/account.js';
import type { ServerSettings } from '../config/server-settings.js';
import { reasonOf } from '../diagnostics/problem.js';

/** Creates `<datadir>` and `<uploaddir>` for the workers, which may lack the right to. Returns what went wrong. */
export function createDataFolders({ dataDir, uploadDir }: ServerSettings, account: Account | undefined): string[] {
  return [dataDir, uploadDir].flatMap((folder) => {
    try {
      if (folder && mkdirSync(folder, { recursive: true }) && account && isRoot())
        chownSync(folder, account.uid, account.gid);
      return [];
    } catch (error) {
      return [`cannot create ${folder}: ${reasonOf(error)}`];
    }
  });
}
