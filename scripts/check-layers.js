// Checks every import against the table of folders in docs/architecture.md. Usage: node scripts/check-layers.js [ROOT]
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';

const root = process.argv[2] ?? fileURLToPath(new URL('..', import.meta.url));
const IMPORT = /(?:\bfrom |^import |\bimport\()'([^']+)'/gm;
const SYSTEM = /^(node:(fs|net|tls|dns|dgram|https?|http2|child_process|cluster|worker_threads)(\/.*)?|ws|undici)$/;
/** Names from those modules that touch nothing. */
const PURE = /^(type .*|STATUS_CODES|validateHeader(Name|Value)|isIP(v[46])?|BlockList|SocketAddress)$/;

const rows = fs
  .readFileSync(path.join(root, 'docs/architecture.md'), 'utf8')
  .matchAll(/^\| `src\/([\w-]+)\/` +\| (yes|no) /gm);
const folders = new Map(Array.from(rows, ([, name, system], row) => [name, { row, system: system === 'yes' }]));

function isPure(text, end) {
  const statement = text.slice(text.lastIndexOf('import ', end), end);
  const names = /^import \{([^}]*)\}/
    .exec(statement)?.[1]
    .split(',')
    .map((name) => name.trim());
  return statement.startsWith('import type') || names?.every((name) => name === '' || PURE.test(name));
}

/** Why `file` may not import `specifier`, if it may not. */
function refusal(file, specifier, pure) {
  const [top, own, deeper] = file.split('/');
  const target = specifier.startsWith('.') ? path.posix.join(path.posix.dirname(file), specifier) : undefined;
  if (top !== 'src') {
    const allowed = target ? target.startsWith(`${top}/${own}/`) : !/^(\/|ozoned\/(?!toolkit$))/.test(specifier);
    return allowed ? undefined : 'an extension imports only the public API, packages and its own folder';
  }
  if (/^ozoned(\/|$)/.test(specifier) || (target && !target.startsWith('src/')))
    return 'the core imports no extension, nor itself by name';
  if (!deeper) return undefined;
  const folder = folders.get(own);
  if (!folder) return `src/${own}/ is not in the table`;
  if (!target)
    return SYSTEM.test(specifier) && !folder.system && !pure
      ? `src/${own}/ touches no socket, file or process`
      : undefined;
  const other = target.split('/')[1];
  return other === own || folders.get(other)?.row > folder.row ? undefined : `src/${other} is not lower in the table`;
}

const problems = fs
  .readdirSync(root)
  .filter((top) => ['src', 'extensions', 'examples'].includes(top))
  .flatMap((top) => fs.readdirSync(path.join(root, top), { recursive: true }).map((name) => `${top}/${name}`))
  .filter((file) => file.endsWith('.ts') && !file.includes('node_modules'))
  .flatMap((file) => {
    const text = fs.readFileSync(path.join(root, file), 'utf8').replace(/^\s*(\/?\*|\/\/).*$/gm, '');
    return Array.from(text.matchAll(IMPORT)).flatMap(({ 1: specifier, index }) => {
      const why = refusal(file, specifier, isPure(text, index));
      return why ? [`${file}:${text.slice(0, index).split('\n').length}: "${specifier}": ${why}`] : [];
    });
  });

for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
