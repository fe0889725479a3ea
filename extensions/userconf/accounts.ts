import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { type Awaitable, andThen } from 'ozoned';
import { findUser, listUsers } from 'ozoned/toolkit';
import { namesIn } from './audit.js';

const FOLDER_NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.@$+-]{0,63}$/u;

/** Spares nearly every request a call of `resolve`. */
const normal = (path: string): string => (/^(\/[^./][^/]*)+$/.test(path) ? path : resolve(path));

interface Options {
  readonly homes: string | undefined;
  readonly minuid: number;
  readonly except: string;
}

/** The accounts that may have a site. */
export interface Accounts {
  homeOf(name: string): Awaitable<string | undefined>;
  /** The user id that the account's scripts must belong to. */
  uidOf(name: string): Promise<number | undefined>;
  names(): Promise<string[]>;
}

export function accounts({ homes, minuid, except }: Options): Accounts {
  const excepted = new Set(except.split(/[\s,]+/));
  if (homes === undefined) {
    return {
      homeOf: (name) =>
        excepted.has(name)
          ? undefined
          : andThen(findUser(name), (entry) => (entry && entry.uid >= minuid ? normal(entry.home) : undefined)),
      uidOf: async (name) => (await findUser(name))?.uid,
      names: listUsers,
    };
  }
  const folder = resolve(homes);
  return {
    homeOf: (name) => (excepted.has(name) || !FOLDER_NAME.test(name) ? undefined : `${folder}/${name}`),
    uidOf: async (name) => (await stat(`${folder}/${name}`)).uid,
    names: () => namesIn(folder),
  };
}
