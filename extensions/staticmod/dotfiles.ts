import { changeSettings, type FileRule, type Request } from 'ozoned';

const DOTFILE = /\/\.(?!well-known(\/|$))/;

/** Makes the function that gives a request for which the dotfiles below `folder` are hidden, in listings too. */
export function hidingDotfiles(folder: string): (request: Request) => Request {
  const root = folder.replace(/\/$/, '');
  // The folder itself may lie below a dotted name, as ~/.local/www does.
  const isDotfile: FileRule = (path) => path.startsWith(`${root}/`) && DOTFILE.test(path.slice(root.length));
  const hide = changeSettings(({ hidden }) => ({ hidden: [...hidden, isDotfile] }));
  return (request) => request.with({ settings: hide(request.settings) });
}
