import { existsSync } from 'node:fs';
import Module from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { MessageChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { messageOf } from '../../base/diagnostics/problem.js';
import type { HookData } from './hooks-thread.js';
import { ENTRY_POINTS, type LocalSources, PACKAGE_SCHEME, type Report } from './local-modules.js';
import { locateError } from './locate-error.js';
import { type ModuleHooks, moduleHooks } from './module-hooks.js';
import { startOrphanWatch } from './orphan-watch.js';
import { hookRequire, prepareRequire } from './require-hook.js';

/** The local files that this process has imported or tried to import. */
export interface Imports {
  readonly paths: readonly string[];
  readonly sources: LocalSources;
}

const paths = new Set<string>();
const sources = new Map<string, string>();
const importErrors = new Set<unknown>();
let pinned: LocalSources = new Map();
let parent: number | undefined;
let installed = false;
let reports: MessagePort | undefined;
let onImport: (() => void) | undefined;

/** Makes later imports use these sources instead of the files on disk. */
export function pinSources(texts: LocalSources): void {
  pinned = texts;
}

/** Kills this process soon after its parent exits, even if an imported module blocks the event loop. */
export function dieWithParent(): void {
  parent = process.ppid;
}

/** Calls `listener` whenever `imports()` may have grown. */
export function watchImports(listener: () => void): void {
  onImport = listener;
}

export function imports(): Imports {
  // Collect the reports of the hooks' thread that the event loop has not delivered yet.
  while (reports) {
    const report = receiveMessageOnPort(reports);
    if (!report) break;
    record(report.message as [string, string?]);
  }
  return { paths: [...paths], sources };
}

/** Adds a file to those that `--watch` follows. */
export function watchFile(path: string): void {
  record([path]);
  onImport?.();
}

function record([path, text]: [string, string?]): void {
  paths.add(path);
  if (text !== undefined) sources.set(path, text);
}

/**
 * Imports a JavaScript or TypeScript file and returns its default export. Rejects with a `ConfigError` if the fault has
 * a known place in the code.
 */
export async function importFile(path: string): Promise<unknown> {
  watchFile(path);
  if (!existsSync(path) && !pinned.has(path)) throw new Error('there is no such file');
  return importDefault(pathToFileURL(path).href, path);
}

/** Imports a package that is installed for the configuration's folder, the working directory or the server itself. */
export async function importPackage(name: string, from: string): Promise<unknown> {
  const parents = [from, process.cwd()].map((folder) => pathToFileURL(join(folder, '_')).href);
  for (const parentURL of [...parents, import.meta.url]) {
    try {
      return await importDefault(PACKAGE_SCHEME + JSON.stringify({ name, parentURL }), name);
    } catch (error) {
      const missing = /^Cannot find package '([^']+)'/.exec(messageOf(error))?.[1];
      if (missing === undefined || !`${name}/`.startsWith(`${missing}/`)) throw error;
    }
  }
  throw new Error(`it is not installed; run "npm install ${name}" in ${from}`);
}

async function importDefault(specifier: string, shownAs: string): Promise<unknown> {
  installHooks();
  await prepareRequire();
  try {
    const { default: exported } = (await import(specifier)) as { default?: { __esModule?: true; default?: unknown } };
    return exported?.__esModule ? exported.default : exported;
  } catch (error) {
    await absorbRepeat(error);
    throw locateError(error, shownAs, imports().sources);
  }
}

/** Whether an unhandled rejection only repeats the error of a failed import. */
export const isImportError = (reason: unknown): boolean => importErrors.has(reason);

/** When an ES module imports CommonJS that throws, some versions of Node also raise an unhandled rejection. */
async function absorbRepeat(error: unknown): Promise<void> {
  const listener = (reason: unknown): void => {
    if (!isImportError(reason) && process.listenerCount('unhandledRejection') === 1) throw reason;
  };
  importErrors.add(error);
  process.on('unhandledRejection', listener);
  await new Promise(setImmediate);
  process.off('unhandledRejection', listener);
  importErrors.delete(error);
}

/** Loads what importing an extension takes, and the API that it may import, while the server's files can be read. */
export async function prepareImports(): Promise<void> {
  // In this order, the API does not pass through the hooks' thread.
  if (!installed) await Promise.all(Array.from(ENTRY_POINTS.values(), ({ href }) => import(href)));
  installHooks();
}

/** Registers the module hooks on first use. They need a thread, which a server with only built-ins does not start. */
function installHooks(): void {
  if (installed) return;
  installed = true;
  const report: Report = (one) => {
    record(one);
    onImport?.();
  };
  // Node 26 deprecates `register`. Before that, `registerHooks` is missing or still changing.
  if (Number.parseInt(process.versions.node, 10) >= 26) registerInThisThread(report);
  else registerInOwnThread(report);
  hookRequire(pinned, report);
}

function registerInThisThread(report: Report): void {
  // The types are those of Node 20.
  (Module as typeof Module & { registerHooks(hooks: ModuleHooks): void }).registerHooks(moduleHooks(pinned, report));
  if (parent !== undefined) startOrphanWatch(parent);
}

function registerInOwnThread(report: Report): void {
  const { port1, port2 } = new MessageChannel();
  reports = port1;
  port1.on('message', report).unref();
  const data: HookData = { port: port2, pinned, parent };
  Module.register('./hooks-thread.js', import.meta.url, { data, transferList: [port2] });
}
