/**
 * Node's module customization hooks for extensions.
 *
 * `resolve` maps `ozoned` to the running server, resolves packages from a given folder, and accepts TypeScript's import
 * spellings. `load` strips types from TypeScript.
 *
 * Both report each local file. The supervisor watches those paths and keeps their sources. It passes the sources to a
 * replacement worker as `pinned`, and the hooks then use them instead of the files on disk.
 *
 * The hooks never wait, so they suit both of Node's interfaces: `registerHooks`, where `next` returns a value, and
 * `register` (see `hooks-thread.ts`), where it returns a promise.
 */
import { existsSync, readFileSync } from 'node:fs';
import type { LoadFnOutput, LoadHookContext, ResolveFnOutput, ResolveHookContext } from 'node:module';
import { fileURLToPath } from 'node:url';
import {
  compileTypeScript,
  ENTRY_POINTS,
  isLocal,
  type LocalSources,
  PACKAGE_SCHEME,
  type Report,
  TYPESCRIPT,
} from './local-modules.js';

type Hook<Context, Output> = <Next>(
  name: string,
  context: Context,
  next: (name: string, context: Context) => Next,
) => Next | Output;

export interface ModuleHooks {
  readonly resolve: Hook<ResolveHookContext, ResolveFnOutput>;
  readonly load: Hook<LoadHookContext, LoadFnOutput>;
}

/** `registerHooks` also sees `require`, which `require-hook.ts` handles on every version of Node. */
const isRequire = ({ conditions = [] }: { conditions?: Iterable<string> }): boolean =>
  [...conditions].includes('require');

export function moduleHooks(pinned: LocalSources, report: Report): ModuleHooks {
  return {
    resolve(specifier, context, next) {
      if (isRequire(context)) return next(specifier, context);
      const entry = ENTRY_POINTS.get(specifier);
      if (entry) return { url: entry.href, shortCircuit: true };
      if (specifier.startsWith(PACKAGE_SCHEME)) {
        const { name, parentURL } = JSON.parse(specifier.slice(PACKAGE_SCHEME.length)) as Record<string, string>;
        return next(name ?? '', { ...context, parentURL });
      }
      const { parentURL } = context;
      if (!/^(\.{0,2}\/|file:)/.test(specifier) || !parentURL?.startsWith('file:')) return next(specifier, context);
      const url = new URL(specifier, parentURL).href;
      const local = isLocal(fileURLToPath(url));
      const typescript = TYPESCRIPT.test(parentURL);
      if (!local && !typescript) return next(specifier, context);

      for (const spelling of typescript ? typeScriptSpellings(url) : [url]) {
        const path = fileURLToPath(spelling);
        if (local) report([path]);
        if (existsSync(path)) return next(spelling, context);
        if (pinned.has(path)) return { url: spelling, shortCircuit: true };
      }
      return next(specifier, context);
    },

    load(url, context, next) {
      if (!url.startsWith('file:') || isRequire(context)) return next(url, context);
      const path = fileURLToPath(url);
      const typescript = TYPESCRIPT.test(path);
      if (!typescript && !(isLocal(path) && /\.(m?js|json)$/.test(path))) return next(url, context);
      const text = pinned.get(path) ?? readFileSync(path, 'utf8');
      if (isLocal(path)) report([path, text]);
      if (typescript) return { format: 'module', source: compileTypeScript(path, text), shortCircuit: true };
      // Given a source, Node reads no file, but still works out whether it is a module.
      return next(url, { ...context, source: text } as typeof context);
    },
  };
}

/** In TypeScript, `./a.js` and `./a` may stand for `./a.ts`. */
function typeScriptSpellings(url: string): string[] {
  return [url, url.replace(/\.(m?)js$/, '.$1ts'), `${url}.ts`, `${url}/index.ts`].filter((one) => /\.\w+$/.test(one));
}
