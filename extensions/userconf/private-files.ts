import { changeSettings, type FileRule, type Settings, type UserScope } from 'ozoned';
import { isDotfile, isScriptSource } from 'ozoned/toolkit';

/** The rule that keeps the source of scripts from being served. */
const scriptRules = new WeakSet<FileRule>();

/** Makes the change of settings that keeps a user's dotfiles and scripts from being served. */
export function keepPrivate({ localPath, base }: UserScope): (settings: Settings) => Settings {
  // The administrator chose the path to the folder, so only the rest is tested. A path outside it is tested whole.
  const ownPart = (path: string): string =>
    path.slice([localPath, base].find((folder) => `${path}/`.startsWith(`${folder}/`))?.length ?? 0);
  const isHidden: FileRule = (path) => path.includes('/.') && isDotfile(ownPart(path));
  const isScript: FileRule = (path) => isScriptSource(ownPart(path)) && !isHidden(path);
  scriptRules.add(isScript);
  return changeSettings(({ hidden, forbidden, defaultIndex }) => ({
    hidden: [...hidden, isHidden],
    forbidden: [...forbidden, isScript],
    defaultIndex: [...new Set([...defaultIndex, 'index.htm'])],
  }));
}

/** Whether a file is refused only because it is a script. */
export const isScript = ({ forbidden }: Settings, path: string): boolean =>
  forbidden.some((rule) => scriptRules.has(rule) && rule(path));

/** Lets a script be found, for running it. */
export const allowScripts = changeSettings(({ forbidden }) => ({
  forbidden: forbidden.filter((rule) => !scriptRules.has(rule)),
}));
