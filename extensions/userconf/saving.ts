/**
 * Tells a file that is being saved from one that is empty or missing for good.
 *
 * Some programs truncate the file and then write it. Others, such as vim, emacs and git, rename or remove it and then
 * create a new one, which shows only as a recent change of its folder. Folders change for many reasons, so that alone
 * earns a very short wait. The full one is for an empty file, or for a missing one with an editor's file beside it.
 */
import { lstat, stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Lookup, lookUpFile, type Place, type Request } from 'ozoned';

/** How long a save may take. */
export const SAVE_GRACE_MS = 2000;
/** How long after any change of its folder a missing file may reappear. */
const REPLACE_GRACE_MS = 100;
const POLL_MS = 20;

export const hasContent = (lookup: Lookup): boolean =>
  lookup.kind === 'file' ? lookup.file.size > 0 : lookup.kind !== 'missing';

/** Milliseconds since `path` was last changed. A file server's clock may be ahead, which counts as 0. */
export async function ageOf(path: string): Promise<number> {
  const now = Date.now();
  const stats = await stat(path).catch(() => undefined);
  return Math.max(0, now - (stats?.ctimeMs ?? 0));
}

/** Takes the lookup of an empty or missing file. If a save may be under way, waits for the new content. */
export async function afterSave(request: Request, file: Place, blank: Lookup): Promise<Lookup> {
  const startedAt = performance.now();
  const isMissing = blank.kind === 'missing';
  const longest = isMissing ? await timeToReappear(file.path) : SAVE_GRACE_MS - (await ageOf(file.path));
  let lookup = blank;
  let lookedAt = startedAt;
  while (lookedAt - startedAt < longest && lookup.kind === blank.kind && !hasContent(lookup)) {
    await sleep(POLL_MS);
    lookedAt = performance.now();
    lookup = await lookUpFile(request, file);
  }
  // A new file is created empty, and written afterwards.
  return isMissing && lookup.kind === 'file' && !hasContent(lookup) ? afterSave(request, file, lookup) : lookup;
}

async function timeToReappear(path: string): Promise<number> {
  const folder = dirname(path);
  const age = await ageOf(folder);
  if (age >= SAVE_GRACE_MS) return 0;
  // The server may not list a home, so it tries the usual names. The file itself comes last: it may be back by now.
  for (const name of [...editorsFiles(basename(path)), basename(path)]) {
    if (await lstat(`${folder}/${name}`).catch(() => undefined)) return SAVE_GRACE_MS - age;
  }
  return REPLACE_GRACE_MS - age;
}

/** The backup of vim and emacs, vim's swap file, and emacs's lock. */
const editorsFiles = (name: string): string[] => [`${name}~`, `.${name.replace(/^\./, '')}.swp`, `.#${name}`];
