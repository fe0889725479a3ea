import { realpath } from 'node:fs/promises';

/** Adds what each path is once its links are resolved. A path that leads nowhere stays as it is. */
export async function addRealPaths(paths: Set<string>): Promise<void> {
  for (const path of [...paths]) paths.add(await realpath(path).catch(() => path));
}
