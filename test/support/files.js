import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { onTestFinished } from 'vitest';

export const isRoot = process.getuid() === 0;

/** A temporary folder with these files in it, removed when the test ends. */
export function tempTree(files = {}) {
  const root = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'ozoned-')));
  fs.chmodSync(root, 0o755);
  onTestFinished(() => fs.rmSync(root, { recursive: true, force: true }));
  writeFiles(root, files);
  return root;
}

/**
 * An entry is text, bytes, `null` to remove the file, or `{ text, mode, link, uid }`; a name that ends in a slash is a
 * folder. `@ROOT@` in text stands for `root`.
 */
export function writeFiles(root, files, fill = (text) => text.replaceAll('@ROOT@', root)) {
  for (const [name, entry] of Object.entries(files)) {
    const file = path.join(root, name);
    if (name.endsWith('/')) {
      fs.mkdirSync(file, { recursive: true });
      continue;
    }
    fs.rmSync(file, { force: true });
    if (entry === null) continue;
    fs.mkdirSync(path.dirname(file), { recursive: true });
    const { text, link, mode, uid } = typeof entry === 'string' || Buffer.isBuffer(entry) ? { text: entry } : entry;
    if (link) fs.symlinkSync(fill(link), file);
    else fs.writeFileSync(file, typeof text === 'string' ? fill(text) : text, { mode });
    if (uid && isRoot) fs.lchownSync(file, uid, uid);
  }
}

/** A change on disk is promised to requests that arrive 10 ms after it. */
export const freshness = () => new Promise((resolve) => setTimeout(resolve, 12));
