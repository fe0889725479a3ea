/**
 * Node's module customization hooks for extensions. `importer.ts` registers them, and they run on their own thread.
 *
 * `resolve` maps `ozoned` to the running server, resolves packages from a given folder, and accepts TypeScript's import
 * spellings. `load` strips types from TypeScript.
 *
 * Both report each local file to the main thread. The supervisor watches those paths and keeps their sources. It passes
 * the sources to a replacement worker as `pinned`, and the hooks then use them instead of the files on disk.
 */
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import type { InitializeHook, LoadHook, ResolveHook } from 'node:module';
import { fileURLToPath } from 'node:url';
import type { MessagePort } from 'node:worker_threads';
import {
  compileTypeScript,
  ENTRY_POINTS,
  isLocal,
  type LocalSources,
  PACKAGE_SCHEME,
  TYPESCRIPT,
} from './local-modules.js';

export interface HookData {
  /** Receives `[path]` for each local path that is tried, and `[path, text]` for each local file that is loaded. */
  readonly port: MessagePort;
  /** Texts to use instead of what is on disk. */
  readonly pinned: LocalSources;
  /** The process that this one must not outlive. */
  readonly parent: number | undefined;
}

const ORPHAN_MS = 2000;

let data: HookData;

export const initialize: InitializeHook<HookData> = (given) => {
  data = given;
  if (given.parent === undefined) return;
  // Check for an orphaned process here, because this thread keeps running while an extension blocks the main one.
  setInterval(() => {
    if (process.ppid !== given.parent) setTimeout(() => process.kill(process.pid, 'SIGKILL'), ORPHAN_MS);
  }, 1000).unref();
};

export const resolve: ResolveHook = async (specifier, context, next) => {
  const entry = ENTRY_POINTS.get(specifier);
  if (entry) return { url: entry.href, shortCircuit: true };
  if (specifier.startsWith(PACKAGE_SCHEME)) {
    const { name, parentURL } = JSON.parse(specifier.slice(PACKAGE_SCHEME.length)) as Record<string, string>;
    return next(name ?? '', { ...context, parentURL });
  }
  if (!/^(\.{0,2}\/|file:)/.test(specifier) || !context.parentURL?.startsWith('file:')) return next(specifier, context);
  const url = new URL(specifier, context.parentURL).href;
  if (!isLocal(fileURLToPath(url))) return next(specifier, context);

  // TypeScript's own spellings: `./a.js` or `./a` for `./a.ts`.
  const spellings = TYPESCRIPT.test(context.parentURL)
    ? [url, url.replace(/\.(m?)js$/, '.$1ts'), `${url}.ts`, `${url}/index.ts`].filter((one) => /\.\w+$/.test(one))
    : [url];
  for (const spelling of spellings) {
    const path = fileURLToPath(spelling);
    data.port.postMessage([path]);
    if (data.pinned.has(path) && !existsSync(path)) return { url: spelling, shortCircuit: true };
    if (existsSync(path)) return next(spelling, context);
  }
  return next(specifier, context);
};

export const load: LoadHook = async (url, context, next) => {
  const path = url.startsWith('file:') ? fileURLToPath(url) : '';
  const typescript = TYPESCRIPT.test(path);
  if (!typescript && !(path && isLocal(path) && /\.(m?js|json)$/.test(path))) return next(url, context);
  const text = data.pinned.get(path) ?? (await readFile(path, 'utf8'));
  if (isLocal(path)) data.port.postMessage([path, text]);
  if (typescript) return { format: 'module', source: await compileTypeScript(path, text), shortCircuit: true };
  // Given a source, Node reads no file, but still works out whether it is a module.
  const loaded = await next(url, { ...context, source: text } as typeof context);
  return loaded.format === 'commonjs' ? { format: 'commonjs' } : loaded;
};
