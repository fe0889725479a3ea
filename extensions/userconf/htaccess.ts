import { basename } from 'node:path';
import {
  type Awaitable,
  andThen,
  HttpError,
  type LocalFile,
  type Lookup,
  lookUpFile,
  type Request,
  type UserScope,
} from 'ozoned';
import { allOf } from 'ozoned/toolkit';

/** Apache's directives that keep clients out, and those of their forms that do not. */
const RESTRICTS =
  /^(require|deny|allow|authtype|authuserfile|authgroupfile|sslrequire(ssl)?)(\s|$)|^order\s+(allow|mutual)|^redirect(match)?\s+(40[0-4]|410|gone)\s|^rewriterule\s.*\s"?\[(.*,)?\s*(f|forbidden|g|gone|r=40[0-4])\s*(,.*)?\]"?$/i;
const ALLOWS = /^(require\s+all\s+granted|allow\s+from\s+all|authtype\s+none)$/i;
/** The levels of the deepest path that can be served. A client may ask for a far deeper one. */
const MAX_DEPTH = 128;
const MAX_REMEMBERED = 200;
/** Far longer than a lookup is cached, so that those of a folder's entries are newer than its version. */
const CONFIRM_MS = 200;
const MAX_LINE_LENGTH = 500;

const verdicts = new WeakMap<LocalFile, boolean>();

/** Whether the text of an `.htaccess` tries to keep anybody out. */
export function restrictsAccess(bytes: Buffer): boolean {
  // Without its NULs and its byte-order mark, UTF-16 reads like ASCII.
  const text = bytes.toString('latin1').replace(/\0|^\xff\xfe|^\xfe\xff|^\xef\xbb\xbf/g, '');
  const lines = text
    .replace(/\\\r?\n/g, ' ')
    .split(/[\r\n]/)
    .map((line) => line.trim());
  const allowsAll = lines.some((line) => /^allow\s+from\s+all$/i.test(line));
  return lines.some((line) => {
    if (line.startsWith('#') || ALLOWS.test(line) || (allowsAll && /^order\s/i.test(line))) return false;
    return RESTRICTS.test(line.length > MAX_LINE_LENGTH ? `${line.slice(0, 100)} ${line.slice(-100)}` : line);
  });
}

function isRestrictive(lookup: Lookup): boolean {
  if (lookup.kind === 'refused') return true;
  if (lookup.kind !== 'file') return false;
  const { file } = lookup;
  if (!verdicts.has(file)) verdicts.set(file, !file.bytes || restrictsAccess(file.bytes));
  return verdicts.get(file) === true;
}

/** A version of a folder, when it was first seen, and whether it is known to hold no file of rules. */
interface Seen {
  readonly version: string;
  readonly since: number;
  isPlain: boolean;
}

const seenFolders = new WeakMap<UserScope, Map<string, Seen>>();

function remember(user: UserScope, folder: string, version: string): Seen {
  const known = seenFolders.get(user) ?? new Map<string, Seen>();
  const old = known.get(folder);
  if (old?.version === version) return old;
  if (known.size >= MAX_REMEMBERED) known.clear();
  const seen = { version, since: performance.now(), isPlain: false };
  seenFolders.set(user, known.set(folder, seen));
  return seen;
}

/** Why a folder is closed, if it is. While it stays as it was, one `lstat` shows that it still has no such file. */
function whyClosed(request: Request, folder: string, user: UserScope): Awaitable<string | undefined> {
  const { base } = user;
  return andThen(lookUpFile(request, { path: folder, base }), (lookup) => {
    if (lookup.kind === 'missing') return undefined;
    // Under `always`, a link that leads nowhere is missing too, until its target appears.
    const version = lookup.kind === 'directory' && request.settings.followSymlinks !== 'always' && lookup.version;
    const seen = version ? remember(user, folder, version) : undefined;
    if (seen?.isPlain) return undefined;
    const confirms = seen && performance.now() - seen.since > CONFIRM_MS;
    const conf = basename(user.file);
    // Only a dotfile is recognised as misplaced rules. A file with a name such as rules.xml could be anything.
    const files = ['.htaccess', ...(conf.startsWith('.') ? [conf] : [])]
      .map((name) => `${folder}/${name}`)
      .filter((file) => file !== user.file);
    return andThen(allOf(files.map((path) => lookUpFile(request, { path, base }))), (lookups) => {
      if (confirms) seen.isPlain = lookups.every(({ kind }) => kind === 'missing');
      return files.map((file, index) => judge(request, file, lookups[index] as Lookup)).find(Boolean);
    });
  });
}

function judge(request: Request, file: string, lookup: Lookup): string | undefined {
  const name = basename(file);
  if (name === '.htaccess' ? !isRestrictive(lookup) : lookup.kind === 'missing') return undefined;
  const reason =
    name === '.htaccess'
      ? 'an .htaccess file, which this server does not follow, restricts it'
      : `a ${name} file lies in the published folder, where it has no effect`;
  request.explain?.(`${file} closes its folder`, { code: 'folder-closed', path: file });
  request.siteLog?.reason(file, `${file} closes its folder: ${reason}`);
  return reason;
}

/** Throws a 403 if a folder on the way to `path` holds rules that the server does not read, and so cannot enforce. */
export function refuseUnreadRules(request: Request, path: string, user: UserScope): Awaitable<void> {
  const checks = [whyClosed(request, user.localPath, user)];
  for (let end = user.localPath.length; checks.length < MAX_DEPTH; ) {
    end = path.indexOf('/', end + 1);
    if (end < 0) break;
    checks.push(whyClosed(request, path.slice(0, end), user));
  }
  return andThen(allOf(checks), (reasons) => {
    const reason = reasons.find(Boolean);
    if (reason) throw new HttpError(403, `this folder is closed: ${reason}; its owner can run "ozoned doctor"`);
  });
}
