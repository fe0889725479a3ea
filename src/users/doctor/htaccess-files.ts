import { createHash } from 'node:crypto';
import { lstatSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, isAbsolute, join, relative } from 'node:path';
import { problemsOf, reasonOf } from '../../base/diagnostics/problem.js';
import { decodeSource } from '../../config/decode.js';
import { detectUtf16 } from '../../config/decode-text.js';
import { isDotfile } from '../../policy/private-names.js';
import { refuse } from './htaccess/parse.js';
import { quote } from './htaccess/patterns.js';
import { type Htaccess, type Remark, translate } from './htaccess/translate.js';
import { type Finding, shellWord } from './report.js';
import { type SiteCheck, statOf } from './site-check.js';
import { prefixOf, type TracedSite } from './traced-site.js';

const MAX_FOLDERS = 20_000;
const MAX_BYTES = 256 * 1024;
const MAX_QUOTED = 200;

/** Gives the rules that do what the site's `.htaccess` files did. With a `page`, only if one of them concerns it. */
export async function translateHtaccess(check: SiteCheck, { context }: TracedSite, page?: string): Promise<Finding[]> {
  const { site, root } = check;
  const files = findFiles(check);
  if (!files.some(({ folder }) => page === undefined || `${page}/`.startsWith(folder))) return [];
  const conf = join(site.home, site.conf);
  const commands = new Set<string>();
  const user = { file: conf, prefix: prefixOf(site), localPath: root, base: site.home };
  const { rules, remarks } = await translate(files, {
    prefix: user.prefix,
    passwordFile: (path, users) => passwordFile(path, users, dirname(conf), commands),
    async problemIn(text) {
      if (Buffer.byteLength(text) > MAX_BYTES) return 'they are larger than 256 KiB';
      const warnings: string[] = [];
      return context
        .compileUserFile(Buffer.from(text), user, { last: [], onWarning: ({ message }) => warnings.push(message) })
        .then(
          () => warnings[0],
          (error: unknown) => problemsOf(error)[0]?.message ?? 'they do not load',
        );
    },
  });
  if (rules.length + remarks.length === 0) return [];
  const indented = (lines: Iterable<string>): string[] => [...lines].map((line) => `  ${line}`);
  const lines = [
    `the server does not follow ${files.length === 1 ? 'this file' : 'these files'}:`,
    ...indented(files.map(({ file }) => file)),
    ...(rules.length > 0
      ? [`Paste these rules at the top of ${conf}, and only then remove what they replace:`, ...indented(rules)]
      : []),
    ...(commands.size > 0 ? ['Run this now, and after each change of passwords:', ...indented(commands)] : []),
    ...(remarks.length > 0 ? ['These lines are not translated, or not exactly:'] : []),
    ...indented(
      remarks.sort((a, b) => a.file.localeCompare(b.file) || a.source.line - b.source.line).flatMap(describe),
    ),
  ];
  const count = `${files.length} .htaccess file${files.length === 1 ? '' : 's'} to translate`;
  const byHand = new Set(remarks.map(({ file, source }) => `${source.line} ${file}`)).size;
  return [
    {
      level: 'note',
      lines,
      summary: byHand > 0 ? `${count}, with ${byHand} line${byHand === 1 ? '' : 's'} to look at` : count,
    },
  ];
}

function describe({ file, source, why, closes }: Remark): string[] {
  return [
    `${file}:${source.line}: ${source.text.slice(0, MAX_QUOTED)}`,
    `  ${why}${closes ? '. The rules keep this folder closed with <forbidden/>.' : ''}`,
  ];
}

/** Goes breadth first, so parents come before their children. */
function findFiles(check: SiteCheck): Htaccess[] {
  const files: Htaccess[] = [];
  const queue = [{ folder: '', above: [] as string[] }];
  for (const [index, { folder, above }] of queue.entries()) {
    if (index === MAX_FOLDERS) {
      check.note(`only ${MAX_FOLDERS} folders were searched for .htaccess files`);
      break;
    }
    const path = join(check.root, folder);
    const file = join(path, '.htaccess');
    try {
      const real = realpathSync(path);
      if (above.includes(real)) continue;
      if (statOf(file, lstatSync)) files.push({ file, folder, content: read(file) });
      for (const entry of readdirSync(path, { withFileTypes: true })) {
        const target = entry.isSymbolicLink() ? statOf(join(path, entry.name)) : undefined;
        const isFollowed = target?.isDirectory() && target.uid === lstatSync(join(path, entry.name)).uid;
        if ((entry.isDirectory() || isFollowed) && !isDotfile(entry.name))
          queue.push({ folder: `${folder}${entry.name}/`, above: [...above, real] });
      }
    } catch {
      // The check of the published files reports a folder that cannot be listed.
    }
  }
  return files;
}

function read(file: string): string | Error {
  const stats = statOf(file);
  if (!stats?.isFile() || stats.size > MAX_BYTES) return new Error('it is not a file of at most 256 KiB');
  try {
    const bytes = readFileSync(file);
    // Apache compares bytes, so guessing a code page would change the names in other lines.
    return decodeSource(file, detectUtf16(bytes) ? bytes : Buffer.from(bytes.toString())).text;
  } catch (error) {
    return new Error(`it cannot be read: ${reasonOf(error)}`);
  }
}

/** A rule accepts every login of a file below `folder`. For other logins or places, adds the command for a copy. */
function passwordFile(path: string, users: readonly string[] | 'all', folder: string, commands: Set<string>): string {
  if (!isAbsolute(path)) refuse("the path of the AuthUserFile starts at Apache's own folder");
  const name = relative(folder, path);
  if (users === 'all' && !name.startsWith('../')) return name;
  const copy = `.htpasswd-${createHash('sha256').update(`${path}:${users}`).digest('hex').slice(0, 8)}`;
  const logins = users === 'all' ? ':' : `^(${users.map(quote).join('|')}):`;
  const target = shellWord(join(folder, copy));
  commands.add(`grep -E ${shellWord(logins)} ${shellWord(path)} > ${target} && chmod o+r ${target}`);
  return copy;
}
