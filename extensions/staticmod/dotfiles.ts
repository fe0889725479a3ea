import { type Answer, type Awaitable, changeSettings, type FileRule, next, type Request } from 'ozoned';
import { isDotfile } from 'ozoned/toolkit';

type Handle = (request: Request) => Awaitable<Answer>;

/** Keeps `handle` from serving the dotfiles below `folder`, be it by their URL, as an index or in a listing. */
export function withoutDotfiles(handle: Handle, folder: string): Handle {
  const root = folder.replace(/\/$/, '');
  // The folder itself may lie below a dotted name, as ~/.local/www does.
  const covers: FileRule = (path) => path.startsWith(`${root}/`) && isDotfile(path.slice(root.length));
  const hide = changeSettings(({ hidden }) => ({ hidden: [...hidden, covers] }));
  return (request) => {
    if (!isDotfile(request.subPath)) return handle(request.with({ settings: hide(request.settings) }));
    request.explain?.('dotfiles="hide" covers this path');
    return next();
  };
}
