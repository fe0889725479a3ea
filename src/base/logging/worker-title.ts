/** A worker's title names the folders of sites' logs. `ozoned doctor` finds them there, as users cannot read the configuration. */
export const WORKER_TITLE = 'ozoned: worker';

/** The words that follow the title. A worker gets them as arguments, since a title cannot be longer than the command. */
export const titleWords = (folders: Iterable<string>): string[] =>
  Array.from(folders, (folder) => `logs=${JSON.stringify(folder)}`);

/** Throws if the title is malformed. */
export function foldersInTitle(title: string): string[] {
  if (!title.startsWith(WORKER_TITLE)) return [];
  return Array.from(title.matchAll(/ logs=("(?:[^"\\]|\\.)*")/g), ([, quoted = '']) => JSON.parse(quoted) as string);
}
