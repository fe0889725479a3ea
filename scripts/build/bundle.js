/**
 * Joins the compiled modules and the packages that nearly every process needs into one script, since finding, reading
 * and compiling hundreds of files is most of the cost of a start.
 *
 * Each module's file is replaced by one that takes its exports from the bundle. So every path in dist/ can still be
 * imported, a module exists once however it is reached, and it runs only when it is first imported.
 */
import fs from 'node:fs';
import { isBuiltin } from 'node:module';
import path from 'node:path';
import { rolldown } from 'rolldown';
import { parseAst } from 'rolldown/parseAst';

/** Other packages are loaded from node_modules, and a module that imports one stays a file of its own. */
const PACKAGES = [
  '@hapi/topo',
  'commander',
  'cookie',
  'fast-xml-parser',
  'fastest-levenshtein',
  'ipaddr.js',
  'lru-cache',
  'mime-types',
  'pino',
  'range-parser',
  're2js',
  'tinyglobby',
];
const OWN_NAMES = { ozoned: 'src/index.js', 'ozoned/toolkit': 'src/toolkit.js' };
const ENTRY = '\0entry';
const EXPORTS = '\0exports:';
const BUILT_IN = '\0built-in:';

const inDist = (name) => path.resolve('dist', name);
const nameOf = (file) => path.relative('dist', file).replaceAll(path.sep, '/');

/** What one statement exports. */
function exportsOf(node, name) {
  if (node.type === 'ExportDefaultDeclaration') return ['default'];
  if (node.type === 'ExportAllDeclaration' || (node.declaration?.kind ?? 'const') !== 'const') {
    throw new Error(`${name}: "export *" and "export let" cannot be passed on from the bundle`);
  }
  if (node.type !== 'ExportNamedDeclaration') return [];
  if (!node.declaration) return node.specifiers.map(({ exported }) => exported.name);
  return (node.declaration.declarations ?? [node.declaration]).flatMap(({ id }) =>
    id.properties ? id.properties.map(({ value }) => value.name) : id.name,
  );
}

/** Maps the name of each module that can be bundled to its text, imports and exports. */
function readModules() {
  const modules = new Map();
  for (const file of fs.readdirSync('dist', { recursive: true })) {
    // A thread has no use for the rest.
    if (!file.endsWith('.js') || file.endsWith('-thread.js')) continue;
    const name = nameOf(inDist(file));
    const text = fs.readFileSync(inDist(name), 'utf8');
    const { body } = parseAst(text);
    const imports = body
      .flatMap(({ source }) => source?.value ?? [])
      .filter((one) => !isBuiltin(one) && !PACKAGES.includes(one))
      .map((one) => (one.startsWith('.') ? path.posix.join(name, '..', one) : (OWN_NAMES[one] ?? one)));
    modules.set(name, { text, imports, exports: body.flatMap((node) => exportsOf(node, name)) });
  }
  for (let size; size !== modules.size; ) {
    size = modules.size;
    for (const [name, { imports }] of modules) if (!imports.every((one) => modules.has(one))) modules.delete(name);
  }
  return modules;
}

/** Keeps what depends on a module's place working. `urlOf` and `importFrom` come from loader.js. */
function relocate(name, text) {
  const url = `urlOf(${JSON.stringify(name)})`;
  // The bundler would copy one of Node's modules for each default import, and slow down every use of it.
  const required = (_, whole, named = '{}', from) => `const ${whole} = require(${from}); import ${named} from ${from};`;
  return text
    .replace(/^#!.*/, '')
    .replace(/^import (\w+)(?:, (\{.*\}))? from ('node:.*');/gm, required)
    .replaceAll('import.meta.url', url)
    .replace(/(?<![\w.`])import\(/g, `importFrom(${url}, `)
    .replace(/requirePackage\('([^']+)'\)/g, (call, one) => (PACKAGES.includes(one) ? `require('${one}')` : call));
}

const plugin = (modules) => ({
  name: 'modules',
  resolveId(id, _importer, { kind }) {
    if (id === ENTRY || id.startsWith(EXPORTS)) return id;
    if (id in OWN_NAMES) return inDist(OWN_NAMES[id]);
    if (!isBuiltin(id)) return null;
    // An import of Node's own modules would be moved to the top of the bundle, and load them all in every process.
    return kind === 'import-statement' ? `${BUILT_IN}${id}` : { id, external: true };
  },
  load(id) {
    if (id.startsWith(BUILT_IN)) return `module.exports = require('${id.slice(BUILT_IN.length)}');`;
    if (id === ENTRY) {
      const lines = [...modules.keys()].map((name) => `'${name}': () => require('${EXPORTS}${name}').all,`);
      return `export const modules = {${lines.join('\n')}};`;
    }
    if (id.startsWith(EXPORTS)) {
      // For a module that is required as a whole, the bundler would make a getter for each export at every start.
      const name = id.slice(EXPORTS.length);
      const members = modules.get(name).exports.map((one) => `${one}: module.${one}`);
      return `import * as module from ${JSON.stringify(inDist(name))}; export const all = { ${members} };`;
    }
    const name = nameOf(id);
    return modules.has(name) ? relocate(name, modules.get(name).text) : null;
  },
});

function forwarder(name, { text, exports }) {
  const lines = [
    ...(/^#!.*/.exec(text) ?? []),
    `import { load } from '${path.posix.relative(path.posix.dirname(name), 'bundle/loader.js')}';`,
    `const bundled = load('${name}');`,
    ...exports.map((one) => `export ${one === 'default' ? one : `const ${one} =`} bundled.${one};`),
  ];
  return `${lines.join('\n')}\n`;
}

/** The name, version and licence of each package that has a file in the bundle. */
function licences(files) {
  const folders = files.flatMap((file) => /^.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(file)?.[0] ?? []);
  const notices = [...new Set(folders)].sort().map((folder) => {
    const read = (file) => fs.readFileSync(path.join(folder, file), 'utf8');
    const { name, version, license } = JSON.parse(read('package.json'));
    const texts = fs.readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file));
    return [`${name} ${version} (${license})`, ...texts.map(read)].join('\n\n');
  });
  return notices.join(`\n${'-'.repeat(80)}\n`);
}

export async function bundle() {
  const modules = readModules();
  const build = await rolldown({ input: ENTRY, platform: 'node', plugins: [plugin(modules)] });
  const { output } = await build.generate({ format: 'cjs', strict: true, keepNames: true, comments: false });
  await build.close();
  const [{ code, moduleIds }] = output;
  // One character beyond Latin-1 would double the memory that the whole text takes.
  const ascii = code.replace(/[\u0080-\uffff]/g, (one) => `\\u${one.charCodeAt(0).toString(16).padStart(4, '0')}`);
  fs.mkdirSync('dist/bundle');
  fs.writeFileSync('dist/bundle/ozoned.js', `(function (exports, require, urlOf, importFrom) {${ascii}\n})`);
  fs.writeFileSync('dist/bundle/LICENSES.txt', licences(moduleIds));
  fs.copyFileSync('scripts/build/loader.js', 'dist/bundle/loader.js');
  for (const [name, module] of modules) fs.writeFileSync(inDist(name), forwarder(name, module));
}
