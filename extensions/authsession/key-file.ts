import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { link, mkdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';

const MIN_KEY_BYTES = 32;

/** Writes a new key unless there is one. Workers start together, and all must end up with the same whole key. */
export async function ensureKey(path: string): Promise<void> {
  if (existsSync(path)) return;
  await mkdir(dirname(path), { recursive: true });
  const draft = `${path}.${randomBytes(6).toString('hex')}`;
  await writeFile(draft, `${randomBytes(MIN_KEY_BYTES).toString('hex')}\n`, { flag: 'wx', mode: 0o600, flush: true });
  try {
    await link(draft, path);
  } catch (error) {
    if (!existsSync(path)) throw error;
  } finally {
    await rm(draft);
  }
}

export async function isOpenToAll(path: string): Promise<boolean> {
  return ((await stat(path)).mode & 0o006) !== 0;
}

/** The key is the file's bytes, less white space at either end. */
export async function readKey(path: string): Promise<Buffer> {
  const key = Buffer.from((await readFile(path, 'latin1')).replace(/^[ \t\r\n]+|[ \t\r\n]+$/g, ''), 'latin1');
  if (key.length < MIN_KEY_BYTES) throw new Error(`the key in ${path} is shorter than ${MIN_KEY_BYTES} bytes`);
  return key;
}
