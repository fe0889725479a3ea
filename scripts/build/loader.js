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

function readCache() {
  try {
    return readFileSync(CACHE);
  } catch {
    return undefined;
  }
}

const filename = fileURLToPath(new URL('ozoned.js', import.meta.url));
export const script = new Script(readFileSync(filename, 'latin1'), { filename, cachedData: readCache() });

const urlOf = (name) => new URL(`../${name}`, import.meta.url).href;
const bundle = {};

/** Stands for `import()`. A relative import of a bundled module reads no file, so it works without root's rights too. */
async function importFrom(parent, specifier) {
  if (!specifier.startsWith('.')) return import(specifier);
  const { href } = new URL(specifier, parent);
  return bundle.modules[href.slice(urlOf('').length)]?.() ?? import(href);
}

script.runInThisContext()(bundle, require, urlOf, importFrom);

/** Returns the exports of a module, given its path in dist/, and runs it if this is its first use. */
export const load = (name) => bundle.modules[name]();
