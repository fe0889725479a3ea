import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { createTar } from 'nanotar';

/**
 * Packs the installed package in `root` as an archive that npm can install. `npm pack` cannot do this: it would run the
 * `prepare` script, which deletes `dist/` and needs the sources to build it again.
 */
export function packInstalled(root: string, files: readonly string[]): Buffer {
  const entries = ['package.json', 'README.md', 'LICENSE', ...files]
    .flatMap((name) => filesBelow(root, name))
    .map((name) => ({ name: `package/${name}`, data: readFileSync(join(root, name)) }));
  return gzipSync(createTar(entries));
}

function filesBelow(root: string, name: string): string[] {
  const stats = statSync(join(root, name), { throwIfNoEntry: false });
  if (!stats?.isDirectory()) return stats?.isFile() ? [name] : [];
  return readdirSync(join(root, name))
    .sort()
    .flatMap((child) => filesBelow(root, `${name}/${child}`));
}
