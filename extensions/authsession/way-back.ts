import { encodePath, type Request } from 'ozoned';

/** Where a browser goes after logging in: back to the page that showed it the form, if that is one of the site's. */
export function wayBack(
  { headers: { referer = '' }, host }: Request,
  sitePath: string,
  except: (string | undefined)[],
): string {
  const home = encodePath(sitePath);
  if (!URL.canParse(referer)) return home;
  const { hostname, pathname, search } = new URL(referer);
  const own = hostname === host && pathname.startsWith(home) && !/^\/[/\\]/.test(pathname);
  return own && !except.some((path) => path && encodePath(path) === pathname) ? pathname + search : home;
}
