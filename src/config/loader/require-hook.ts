import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ENTRY_POINTS, isLocal, type LocalSources, type Report } from './local-modules.js';

type Compilable = NodeJS.Module & { _compile(text: string, path: string): unknown };

const ENDINGS = ['', '.js', '.json', '/index.js'];

const imported = new Map<URL, unknown>();

/** Node 21 and 22 before 22.12 cannot `require` an ES module. There, this imports the API ahead of any `require`. */
export async function prepareRequire(): Promise<void> {
  if ((process.features as { require_module?: boolean }).require_module) return;
  // A failure here matters only to a module that asks for the API, which then gets an error of its own.
  for (const entry of ENTRY_POINTS.values()) imported.set(entry, await import(entry.href).catch(() => undefined));
}

/** Does for `require` what the module hooks do for `import`: maps `ozoned`, and reports and pins local files. */
export function hookRequire(pinned: LocalSources, report: Report): void {
  const ownRequire = createRequire(import.meta.url);
  for (const extension of ['.js', '.json']) {
    const original = ownRequire.extensions[extension];
    ownRequire.extensions[extension] = (module, path) => {
      const local = isLocal(path);
      // The prototype's method is looked up on each call, because instrumentation may replace it later.
      module.require = (name: string): unknown => {
        const entry = ENTRY_POINTS.get(name);
        if (entry) return imported.get(entry) ?? ownRequire(fileURLToPath(entry));
        if (local && /^\.{0,2}\//.test(name)) {
          for (const ending of ENDINGS) report([resolve(dirname(path), name + ending)]);
        }
        return (Object.getPrototypeOf(module) as NodeJS.Module).require.call(module, name);
      };
      if (!local) return original?.(module, path);
      const text = pinned.get(path);
      report([path, text ?? readFileSync(path, 'utf8')]);
      if (text === undefined) return original?.(module, path);
      if (extension === '.js') return (module as Compilable)._compile(text, path);
      module.exports = JSON.parse(text);
      return undefined;
    };
  }
}
