import { randomBytes } from 'node:crypto';
import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Store } from 'ozoned/toolkit';
import { Failure, messageOf } from './failure.js';
import type { Issuer } from './issuer.js';

export const storeKey = ({ id }: Issuer, ...parts: string[]): string => ['acme', id, ...parts].join('/');

/** Returns `undefined` if there is no such file. */
export async function readPem(path: string): Promise<string | undefined> {
  try {
    return await readFile(path, 'utf8');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw new Failure(`cannot read ${path}: ${messageOf(error)}. The server's account must own it.`);
  }
}

/** Replaces a file atomically. */
export async function writePem(path: string, pem: string): Promise<void> {
  const draft = join(dirname(path), `.draft-${randomBytes(6).toString('hex')}`);
  try {
    await mkdir(dirname(path), { recursive: true, mode: 0o700 });
    await writeFile(draft, pem, { flag: 'wx', mode: 0o600, flush: true });
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true }).catch(() => {});
    throw new Failure(`cannot write ${path}: ${messageOf(error)}. The server's account must be able to write there.`);
  }
}

/**
 * A key that all replicas must agree on: the store's, or else the file's, or else a new one. It ends up in both. `check`
 * throws if a text is unusable.
 */
export async function sharedKey(
  { issuer, name, store }: { issuer: Issuer; name: string; store: Store },
  { create, check }: { create: () => Promise<string>; check: (pem: string) => unknown },
): Promise<string> {
  const path = join(issuer.folder, `${name}.pem`);
  const key = storeKey(issuer, name);
  const filed = await readPem(path);
  let pem = await store.get(key);
  if (pem === undefined) {
    try {
      if (filed !== undefined) check(filed);
    } catch (error) {
      throw new Failure(`${path} is damaged: ${messageOf(error)}. Restore it, or remove it to get a new one.`);
    }
    const own = filed ?? (await create());
    await store.set(key, own, { ifAbsent: true });
    pem = (await store.get(key)) ?? own;
  }
  if (pem !== filed) await writePem(path, pem);
  return pem;
}
