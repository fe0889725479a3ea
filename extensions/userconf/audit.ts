import { constants } from 'node:fs';
import { open, readdir } from 'node:fs/promises';
import { type Awaitable, ConfigError, type Context } from 'ozoned';
import type { Problem } from 'ozoned/toolkit';
import { MAX_FILE_BYTES } from './user-files.js';
import type { UserPaths } from './user-paths.js';

/** Each home may have to be mounted. The files of further accounts are reported when they are first used. */
const MAX_ACCOUNTS = 1000;

export const namesIn = (folder: string): Promise<string[]> => readdir(folder).catch(() => []);

/** The errors and warnings in the users' files that can be read, one file at a time. */
export async function auditFiles(
  names: readonly string[],
  pathsOf: (name: string) => Awaitable<UserPaths | undefined>,
  context: Context,
): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const name of names.slice(0, MAX_ACCOUNTS)) {
    const user = (await pathsOf(name))?.user;
    const bytes = user && (await readSmallFile(user.file).catch(() => undefined));
    if (!user || !bytes) continue;
    await context.compileUserFile(bytes, user, { onWarning: (problem) => problems.push(problem) }).catch((error) => {
      if (!(error instanceof ConfigError)) throw error;
      problems.push(...error.problems.map((one) => ({ ...one, message: `${user.prefix} is closed: ${one.message}` })));
    });
  }
  return problems;
}

/** A link or a FIFO is left for the first request to judge. */
async function readSmallFile(path: string): Promise<Buffer | undefined> {
  const file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  try {
    const stats = await file.stat();
    if (!stats.isFile() || stats.size > MAX_FILE_BYTES) return undefined;
    const { buffer, bytesRead } = await file.read(Buffer.alloc(stats.size), 0, stats.size, 0);
    return buffer.subarray(0, bytesRead);
  } finally {
    await file.close();
  }
}
