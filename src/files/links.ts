/** Where symbolic links lead. The results are open to TOCTOU races, so they may only add to what is refused. */
import { readlink, realpath } from 'node:fs/promises';
import { join } from 'node:path';

/** As on Linux. */
const MAX_LINKS = 40;

/** A folder's path with its links resolved and a final slash, if it exists. */
export function realFolder(path: string): Promise<string | undefined> {
  return realpath(path).then(
    (real) => join(real, '/'),
    () => undefined,
  );
}

/** What a path is each time that the next name to resolve is a link, and then at the end. */
export async function pathsOnTheWay(path: string): Promise<string[]> {
  const paths: string[] = [];
  const rest = path.split('/');
  let resolved = '/';
  while (rest.length > 0 && paths.length < MAX_LINKS) {
    const name = rest.shift() ?? '';
    const next = join(resolved, name);
    const target = name && (await readlink(next).catch(() => undefined));
    if (target) {
      paths.push(join(next, ...rest));
      rest.unshift(...target.split('/'));
    }
    if (!target || target.startsWith('/')) resolved = target ? '/' : next;
  }
  return [...paths, resolved].map((one) => (path.endsWith('/') ? join(one, '/') : one));
}
