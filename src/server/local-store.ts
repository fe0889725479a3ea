/**
 * The store of one machine: a file for each key in `<datadir>/store`, or memory if there is no `<datadir>`.
 *
 * A file's first line is the time at which it expires, in milliseconds since 1970, or `-`. The rest is the value. Changes
 * to one key are serialised between processes by a lock folder beside it.
 */
import { createHash, randomBytes } from 'node:crypto';
import { mkdir, readFile, rename, rm, rmdir, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ServerContext } from '../api/server-context.js';
import type { Store } from '../api/store.js';
import { codeOf } from '../base/diagnostics/problem.js';

/** A change takes milliseconds, so an older lock belongs to a process that died. */
const STALE_LOCK_MS = 10_000;
const RETRY_MS = 5;

/** Where the records are kept. */
interface Records {
  read(key: string): Promise<string | undefined>;
  /** Replaces a record by what `change` makes of it, atomically. */
  update(key: string, change: (record: string | undefined) => string | undefined): Promise<void>;
}

const stores = (): { local?: Store } => ({});

/**
 * The store that an extension such as redismod provides, or else this machine's own. Ask for it after `setup`.
 *
 * @example
 * const isMine = await storeOf(context).set('nightly', 'taken', { seconds: 60, ifAbsent: true });
 */
export function storeOf(context: ServerContext): Store {
  const provided = Array.from(context.provided('stores').values(), (open) => open(context)).findLast(Boolean);
  return provided ?? localStore(context);
}

/** This machine's own store, whatever is provided. */
export function localStore(context: ServerContext): Store {
  const { dataDir } = context.server;
  const shared = context.shared(stores);
  shared.local ??= storeOver(dataDir ? inFolder(storeFolder(dataDir)) : inMemory());
  return shared.local;
}

export const storeFolder = (dataDir: string): string => join(dataDir, 'store/');

function storeOver(records: Records): Store {
  return {
    get: async (key) => liveValue(await records.read(key)),
    async set(key, value, { seconds, ifAbsent } = {}) {
      let isSet = false;
      await records.update(key, (old) => {
        isSet = !ifAbsent || liveValue(old) === undefined;
        return isSet ? `${seconds === undefined ? '-' : Date.now() + seconds * 1000}\n${value}` : old;
      });
      return isSet;
    },
    delete: (key, expected) =>
      records.update(key, (old) => (expected === undefined || liveValue(old) === expected ? undefined : old)),
  };
}

function liveValue(record: string | undefined): string | undefined {
  const end = record?.indexOf('\n') ?? -1;
  return record === undefined || end < 0 || Number(record.slice(0, end)) <= Date.now()
    ? undefined
    : record.slice(end + 1);
}

function inMemory(): Records {
  const all = new Map<string, string>();
  return {
    read: async (key) => all.get(key),
    async update(key, change) {
      const record = change(all.get(key));
      if (record === undefined) all.delete(key);
      else all.set(key, record);
    },
  };
}

function inFolder(folder: string): Records {
  const pathOf = (key: string): string => join(folder, createHash('sha256').update(key).digest('hex'));
  const read: Records['read'] = (key) =>
    readFile(pathOf(key), 'utf8').catch((error: unknown) =>
      codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error),
    );
  return {
    read,
    async update(key, change) {
      const path = pathOf(key);
      await mkdir(folder, { recursive: true, mode: 0o700 });
      await lock(`${path}.lock`);
      try {
        const old = await read(key);
        const record = change(old);
        if (record === undefined) await rm(path, { force: true });
        else if (record !== old) await replaceFile(path, record);
      } finally {
        await rmdir(`${path}.lock`).catch(() => {});
      }
    },
  };
}

async function lock(path: string): Promise<void> {
  for (;;) {
    try {
      await mkdir(path);
      return;
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
    }
    const held = await stat(path).catch(() => undefined);
    if (held && Date.now() - held.mtimeMs > STALE_LOCK_MS) await rmdir(path).catch(() => {});
    else await sleep(RETRY_MS);
  }
}

async function replaceFile(path: string, text: string): Promise<void> {
  const draft = `${path}.${randomBytes(6).toString('hex')}`;
  try {
    await writeFile(draft, text, { flag: 'wx', mode: 0o600 });
    await rename(draft, path);
  } finally {
    await rm(draft, { force: true });
  }
}
