/**
 * Runs the bundle, with V8's code cache if the build made one for this version of Node. The build copies this file to
 * dist/bundle/. Only the build writes the cache, and it lies beside the code, so it is as trustworthy as the code.
 */
import { createRequire } from 'node:module';

// `import` would also load every part of these modules that Node otherwise loads on first use.
const require = createRequire(import.meta.url);
const { readFileSync } = require('node:fs');
const { Script } = require('node:vm');

export const CACHE = new URL(`${process.version}-${process.platform}-${process.arch}.cache`, import.meta.url);

function tryToRead(file) {
  try {
    return readFileSync(file);
  } catch {
    return undefined;
  }
}

export const script = new Script(readFileSync(new URL('ozoned.js', import.meta.url), 'latin1'), {
  // The cache records this name, so a whole path would be that of the build in every stack trace.
  filename: 'ozoned/dist/bundle/ozoned.js',
  cachedData: tryToRead(CACHE),
});

const urlOf = (name) => new URL(`../${name}`, import.meta.url).href;
const bundle = {};

const imported = new Map();
/** The server imports these so that Node has them ready for extensions. */
const PUBLIC = ['src/index.js', 'src/toolkit.js'];

/** Stands for `import()`. It takes a module straight from the bundle, unless its file in dist/ has been replaced. */
async function importFrom(parent, specifier) {
  const url = specifier.startsWith('.') ? new URL(specifier, parent).href : specifier;
  const name = url.slice(urlOf('').length);
  if (!Object.hasOwn(bundle.modules, name) || url !== urlOf(name) || PUBLIC.includes(name)) return import(url);
  if (!imported.has(name)) {
    // After it has given up root's privileges, the server may be unable to read its own files.
    const forwards = tryToRead(new URL(url))?.includes(`load('${name}')`) ?? true;
    imported.set(name, forwards ? load(name) : import(url));
  }
  return imported.get(name);
}

script.runInThisContext()(bundle, require, urlOf, importFrom);

/** Returns the exports of a module, given its path in dist/, and runs it if this is its first use. */
export const load = (name) => bundle.modules[name]();
