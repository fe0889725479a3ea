import { existsSync } from 'node:fs';
import { dirname, isAbsolute, resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { LRUCache } from 'lru-cache';
import {
  type Context,
  type Element,
  HttpError,
  type LocalFile,
  lookUpFile,
  type PasswordCheck,
  type PasswordMethod,
  type Place,
  type Request,
} from 'ozoned';
import { decodeText } from 'ozoned/toolkit';
import { verifyHash } from './hash-queue.js';
import { keyedDigest } from './plain.js';

const SUPPORTED =
  /^(?:\$2[aby]\$(0[4-9]|[12]\d|3[01])\$[./A-Za-z0-9]{53}|\$apr1\$[^$]{0,8}\$[./A-Za-z0-9]{22}|\{SHA\}[A-Za-z0-9+/]{27}=)$/;
const SHA_CRYPT = /^\$[56]\$(?:rounds=([1-9]\d{3,8})\$)?(?!rounds=)[!-#%-~]{0,16}\$(?:[./A-Za-z0-9]{43}){1,2}$/;
const MAX_USER_COST = 12;
const MAX_USER_ROUNDS = 100_000;
const MAX_BYTES = 16 * 1024 * 1024;
const MAX_PASSWORD_LENGTH = 256;

/** Hashes by login. */
type Table = ReadonlyMap<string, string>;

/** The latest version of each file. A table keeps its file's whole text alive, so it is weighed by that. */
const tables = new LRUCache<string, { etag: string; table: Promise<Table> }>({ maxSize: 3 * MAX_BYTES });

/** Recently verified attempts. A browser repeats its password with each request, and a good hash is slow. */
const verified = new LRUCache<string, true>({ maxSize: 10_000, sizeCalculation: () => 1, ttl: 10 * 60_000 });

const SPEC = {
  description: 'Accepts the logins of a password file.',
  attributes: {
    file: {
      required: true,
      description:
        'A file of bcrypt, SHA-256 crypt, SHA-512 crypt, apr1 or SHA-1 hashes. It is read again when it changes, and never served.',
    },
  },
  children: {},
} as const;

export const htpasswd: PasswordMethod = {
  ...SPEC,
  userSafe: true,
  create(element, context) {
    const place = locate(element, context);
    context.neverServe(place.path);
    // All of one user's password files share one turn in the hash queue.
    const owner = context.user?.file ?? place.path;

    async function currentTable(request: Request): Promise<Table> {
      const lookup = await lookUpFile(request, place, context.user ? undefined : 'always');
      if (lookup.kind !== 'file' || lookup.file.size > MAX_BYTES || (context.user && !lookup.file.bytes)) {
        const fault =
          { file: 'too large', refused: 'not readable', missing: 'missing' }[lookup.kind as string] ?? 'not a file';
        const cause = new Error(`the password file ${place.path} is ${fault}`);
        request.explain?.(cause.message);
        const reason = context.user && 'the password file cannot be used; its owner can run "ozoned doctor" to see why';
        throw new HttpError(500, reason, { cause });
      }
      context.neverServe(lookup.realPath);
      return tableOf(lookup.file, context);
    }

    const check: PasswordCheck = async (login, password, request) => {
      const table = await currentTable(request);
      // An unknown login is checked against somebody's hash too, so that it takes as long to refuse.
      const hash = table.get(login) ?? table.values().next().value;
      if (hash === undefined || password.length > MAX_PASSWORD_LENGTH) return false;
      const attempt = keyedDigest(login, password, hash).toString('base64');
      if (verified.has(attempt)) return table.has(login);
      const valid = (await verifyHash({ attempt, password, hash }, owner, request)) && table.has(login);
      if (valid) verified.set(attempt, true);
      return valid;
    };
    check.fingerprint = async (login, request) => (await currentTable(request)).get(login);
    return check;
  },
};

function locate(element: Element, context: Context): Place {
  const { file } = context.attributes(element, SPEC.attributes);
  const { user } = context;
  const blame = { element, attribute: 'file' };
  if (!user) {
    if (!existsSync(file)) context.warn(`${resolve(file)} cannot be reached; until it can, logging in fails`, blame);
    return { path: resolve(file), base: dirname(resolve(file)) };
  }
  if (isAbsolute(file) || file.split('/').includes('..')) {
    context.fail(`a user's password file must lie in or below the folder of ${user.file}`, blame);
  }
  const folder = dirname(user.file);
  return { path: resolve(folder, file), base: `${folder}/`.startsWith(`${user.base}/`) ? user.base : folder };
}

/** Reads each version once, however many requests ask for it at the same time. */
function tableOf(file: LocalFile, context: Context): Promise<Table> {
  const key = `${context.user ? 'user' : 'main'} ${file.path}`;
  const known = tables.get(key);
  // A read in flight uses another request's descriptor, which closes if that client leaves. Retry if it fails.
  if (known?.etag === file.etag) return known.table.catch(() => tableOf(file, context));
  const table: Promise<Table> = readTable(file, context).catch((error: unknown) => {
    if (tables.peek(key)?.table === table) tables.delete(key);
    throw error;
  });
  tables.set(key, { etag: file.etag, table }, { size: file.size + key.length + 1024 });
  return table;
}

function isUsable(hash: string, inUserFile: boolean): boolean {
  const shaCrypt = SHA_CRYPT.exec(hash);
  const format = shaCrypt ?? SUPPORTED.exec(hash);
  if (!format) return false;
  return !inUserFile || Number(format[1] ?? 0) <= (shaCrypt ? MAX_USER_ROUNDS : MAX_USER_COST);
}

async function readTable(file: LocalFile, { user, logger }: Context): Promise<Table> {
  const table = new Map<string, string>();
  const lines = decodeText(await buffer(file.stream())).split('\n');
  const skipped: number[] = [];
  for (const [index, line] of lines.entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const [login = '', hash = ''] = line.trim().split(':');
    if (!isUsable(hash, user !== undefined)) skipped.push(index);
    else if (!table.has(login)) table.set(login, hash);
  }
  const [first] = skipped;
  if (first !== undefined) {
    const cause = whyUnusable(lines[first] ?? '', user !== undefined);
    logger.warn(`${file.path}:${first + 1}: ${skipped.length} line(s) are skipped: ${cause}`);
  }
  return table;
}

function whyUnusable(line: string, inUserFile: boolean): string {
  // PowerShell's `>>` appends UTF-16, whatever the file is in.
  if (line.includes('\0')) return 'the file mixes UTF-16 with another encoding; save it as UTF-8';
  if (!/^[^:]*:[^\s"'“”‘’]+(:|\s*$)/.test(line))
    return 'a line must be LOGIN:HASH, with no spaces or quotes around the hash';
  const [cost, rounds] = inUserFile ? [` up to cost ${MAX_USER_COST}`, ` up to ${MAX_USER_ROUNDS} rounds`] : ['', ''];
  return `the hash must be bcrypt${cost}, SHA-256 or SHA-512 crypt${rounds}, apr1 or {SHA}`;
}
