import { changeSettings, type FileRule, type Settings, type UserScope } from 'ozoned';
import { isDotfile, isScriptSource } from 'ozoned/toolkit';

/** The rules that keep the source of scripts from being served. */
const scriptRules = new WeakSet<FileRule>();

/** Files of rules or passwords, their copies, and folders of them. */
const RULES_OR_PASSWORDS = /\/\.(ocsigen|ht(?!ml?(\/|$)))/i;

/** The administrator chose the path to the folder, so only the rest is tested. A path outside it is tested whole. */
const ownPart = ({ localPath, base }: UserScope, path: string): string =>
  path.slice([localPath, base].find((folder) => `${path}/`.startsWith(`${folder}/`))?.length ?? 0);

const hasDotName = (user: UserScope, path: string): boolean => path.includes('/.') && isDotfile(ownPart(user, path));

/** The names at the end of `target` that were asked for. Those before them come from a link. */
function belowLink(target: string, asked: string): string {
  const [names, askedNames] = [target.split('/'), asked.split('/')];
  return names.slice(names.findLastIndex((name, at) => name !== askedNames.at(at - names.length)) + 1).join('/');
}

/** A user who links to a dot folder or dotfile of their own means to publish it, unless it holds rules or passwords. */
function dotfileRule(user: UserScope, linksMayBeForeign: boolean): FileRule {
  const behindLink = (target: string, asked: string): boolean => {
    if (!hasDotName(user, target)) return false;
    const own = ownPart(user, target);
    return (linksMayBeForeign && own === target) || RULES_OR_PASSWORDS.test(own) || isDotfile(belowLink(own, asked));
  };
  return Object.assign((path: string) => hasDotName(user, path), { behindLink });
}

function scriptRule(user: UserScope, isSource: (path: string) => boolean): FileRule {
  const behindLink = (path: string): boolean => isSource(ownPart(user, path));
  // A dotfile is hidden rather than forbidden.
  const rule = Object.assign((path: string) => behindLink(path) && !hasDotName(user, path), { behindLink });
  scriptRules.add(rule);
  return rule;
}

/** Makes the change of settings that keeps a user's dotfiles and scripts from being served. */
export function keepPrivate(user: UserScope): (settings: Settings) => Settings {
  const scripts = scriptRule(user, isScriptSource);
  return changeSettings(({ hidden, forbidden, defaultIndex, followSymlinks }) => ({
    hidden: [...hidden, dotfileRule(user, followSymlinks === 'always')],
    forbidden: [...forbidden, scripts],
    defaultIndex: [...new Set([...defaultIndex, 'index.htm'])],
  }));
}

/** Makes the change of settings that treats more of a user's files as scripts. */
export function keepScripts(user: UserScope, isSource: (path: string) => boolean): (settings: Settings) => Settings {
  const scripts = scriptRule(user, isSource);
  return changeSettings(({ forbidden }) => ({ forbidden: [...forbidden, scripts] }));
}

/** Like `isScriptSource`, for these extensions too. Their copies are named like those of `.pl` files. */
export function sourceTest(extensions: readonly string[]): (path: string) => boolean {
  // Python leaves compiled copies, with every string in them.
  const all = extensions.includes('py') ? [...extensions, 'pyc'] : extensions;
  const pattern = new RegExp(`\\.(${all.join('|')})(?![a-z\\d])`, 'gi');
  return (path) => isScriptSource(path.replace(pattern, '.pl'));
}

/** Whether a file is refused only because it is a script. */
export const isScript = ({ forbidden }: Settings, path: string): boolean =>
  forbidden.some((rule) => scriptRules.has(rule) && rule(path));

/** Lets a script be found, for running it. */
export const allowScripts = changeSettings(({ forbidden }) => ({
  forbidden: forbidden.filter((rule) => !scriptRules.has(rule)),
}));
