/**
 * Runs the bundle, with V8's code cache if the build made one for this version of Node. The build copies this file to
 * dist/bundle/. Only the build writes the cache, and it lies beside the code, so it is as trustworthy as the code.
 */
import { createRequire } from 'node:module';

// `import` would also load every part of these modules that Node otherwise loads on first use.
const require = createRequire(import.meta.url);
const { readFileSync } = require('node:fs');
const { fileURLToPath } = require('node:url');
const { Script } = require('node:vm');

export const CACHE = new URL(`${process.version}-${process.platform}-${process.arch}.cache`, import.meta.url);

function tryToRead(file) {
  try {
    return readFileSync(file);
  } catch {
    return undefined;
  }
}

const filename = fileURLToPath(new URL('ozoned.js', import.meta.url));
export const script = new Script(readFileSync(filename, 'latin1'), { filename, cachedData: tryToRead(CACHE) });

const urlOf = (name) => new URL(`../${name}`, import.meta.url).href;
const bundle = {};

const imported = new Map();

/** Stands for `import()`. It takes a module straight from the bundle, unless its file in dist/ has been replaced. */
async function importFrom(parent, specifier) {
  const url = specifier.startsWith('.') ? new URL(specifier, parent).href : specifier;
  const name = url.slice(urlOf('').length);
  if (!Object.hasOwn(bundle.modules, name) || url !== urlOf(name)) return import(url);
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
