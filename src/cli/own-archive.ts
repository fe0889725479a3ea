import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';

const BLOCK = 512;
const MAX_NAME_BYTES = 100;

/**
 * Packs the installed package in `root` as an archive that npm can install. `npm pack` cannot do this: it would run the
 * `prepare` script, which deletes `dist/` and needs the sources to build it again.
 */
export function packInstalled(root: string, files: readonly string[]): Buffer {
  const entries = ['package.json', 'README.md', 'LICENSE', ...files]
    .flatMap((name) => filesBelow(root, name))
    .flatMap((name) => tarEntry(`package/${name}`, readFileSync(join(root, name))));
  return gzipSync(Buffer.concat([...entries, Buffer.alloc(2 * BLOCK)]));
}

function filesBelow(root: string, name: string): string[] {
  const stats = statSync(join(root, name), { throwIfNoEntry: false });
  if (!stats?.isDirectory()) return stats?.isFile() ? [name] : [];
  return readdirSync(join(root, name))
    .sort()
    .flatMap((child) => filesBelow(root, `${name}/${child}`));
}

/** A regular file in the ustar format: its header, its content and the padding. */
function tarEntry(name: string, content: Buffer): Buffer[] {
  if (Buffer.byteLength(name) > MAX_NAME_BYTES) throw new Error(`the name ${name} is too long for an archive`);
  const header = Buffer.alloc(BLOCK);
  const octal = (value: number, digits: number): string => value.toString(8).padStart(digits, '0');
  header.write(name, 0);
  header.write(octal(0o644, 7), 100); // mode
  header.write(octal(content.length, 11), 124); // size
  header.write(' '.repeat(8), 148); // the checksum, as it counts towards itself
  header.write('0', 156); // type
  header.write('ustar\u000000', 257);
  const checksum = header.reduce((sum, byte) => sum + byte);
  header.write(`${octal(checksum, 6)}\0`, 148);
  return [header, content, Buffer.alloc(-content.length & (BLOCK - 1))];
}
