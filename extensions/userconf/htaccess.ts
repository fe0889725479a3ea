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

/** Apache's directives that keep clients out, and those of their forms that do not. */
const RESTRICTS =
  /^(require|deny|allow|authtype|authuserfile|authgroupfile|sslrequire(ssl)?)(\s|$)|^order\s+(allow|mutual)|^redirect(match)?\s+(40[0-4]|410|gone)\s|^rewriterule\s.*\s"?\[(.*,)?\s*(f|forbidden|g|gone|r=40[0-4])\s*(,.*)?\]"?$/i;
const ALLOWS = /^(require\s+all\s+granted|allow\s+from\s+all|authtype\s+none)$/i;
/** Two for each level of the deepest path that can be served. A client may ask for a far deeper one. */
const MAX_CHECKS = 256;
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

/** Throws a 403 if a folder on the way to `path` holds rules that the server does not read, and so cannot enforce. */
export function refuseUnreadRules(request: Request, path: string, user: UserScope): Awaitable<void> {
  const conf = basename(user.file);
  const checks: Awaitable<string | undefined>[] = [];
  const check = (file: string, closes: (lookup: Lookup) => boolean, reason: string): void => {
    if (file === user.file) return;
    const verdict = andThen(lookUpFile(request, { path: file, base: user.base }), (lookup) => {
      if (!closes(lookup)) return undefined;
      request.explain?.(`${file} closes its folder`, { code: 'folder-closed', path: file });
      request.siteLog?.reason(file, `${file} closes its folder: ${reason}`);
      return reason;
    });
    checks.push(verdict);
  };
  for (let end = user.localPath.length; end >= 0 && checks.length < MAX_CHECKS; end = path.indexOf('/', end + 1)) {
    const folder = path.slice(0, end);
    check(`${folder}/.htaccess`, isRestrictive, 'an .htaccess file, which this server does not follow, restricts it');
    // Only a dotfile is recognised as misplaced rules. A file with a name such as rules.xml could be anything.
    if (conf.startsWith('.'))
      check(
        `${folder}/${conf}`,
        ({ kind }) => kind !== 'missing',
        `a ${conf} file lies in the published folder, where it has no effect`,
      );
  }
  const waits = checks.some((one) => one instanceof Promise);
  return andThen(waits ? Promise.all(checks) : (checks as (string | undefined)[]), (reasons) => {
    const reason = reasons.find(Boolean);
    if (reason) throw new HttpError(403, `this folder is closed: ${reason}; its owner can run "ozoned doctor"`);
  });
}
