import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ENTRY_POINTS, isLocal, type LocalSources } from './local-modules.js';

type Report = (report: [path: string, text?: string]) => void;
type Compilable = NodeJS.Module & { _compile(text: string, path: string): unknown };

const ENDINGS = ['', '.js', '.json', '/index.js'];

/**
 * The module hooks never see `require`. This maps `ozoned`, reports files and pins sources for local CommonJS files.
 */
export function hookRequire(pinned: LocalSources, report: Report): void {
  const ownRequire = createRequire(import.meta.url);
  for (const extension of ['.js', '.json']) {
    const original = ownRequire.extensions[extension];
    ownRequire.extensions[extension] = (module, path) => {
      if (!isLocal(path)) return original?.(module, path);
      const requireThere = module.require.bind(module);
      module.require = (name: string): unknown => {
        const entry = ENTRY_POINTS.get(name);
        if (entry) return ownRequire(fileURLToPath(entry));
        if (/^\.{0,2}\//.test(name)) for (const ending of ENDINGS) report([resolve(dirname(path), name + ending)]);
        return requireThere(name);
      };
      const text = pinned.get(path);
      report([path, text ?? readFileSync(path, 'utf8')]);
      if (text === undefined) return original?.(module, path);
      if (extension === '.js') return (module as Compilable)._compile(text, path);
      module.exports = JSON.parse(text);
      return undefined;
    };
  }
}
