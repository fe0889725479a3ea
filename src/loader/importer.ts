import { existsSync } from 'node:fs';
import { register } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { MessageChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { messageOf } from '../diagnostics/problem.js';
import { type LocalSources, PACKAGE_SCHEME } from './local-modules.js';
import { locateError } from './locate-error.js';
import type { HookData } from './module-hooks.js';
import { hookRequire } from './require-hook.js';

/** The local files that this process has imported or tried to import. */
export interface Imports {
  readonly paths: readonly string[];
  readonly sources: LocalSources;
}

const paths = new Set<string>();
const sources = new Map<string, string>();
let pinned: LocalSources = new Map();
let parent: number | undefined;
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

function record([path, text]: [string, string?]): void {
  paths.add(path);
  if (text !== undefined) sources.set(path, text);
}

/** Imports a JavaScript or TypeScript file and returns its default export. */
export async function importFile(path: string): Promise<unknown> {
  record([path]);
  onImport?.();
  if (!existsSync(path) && !pinned.has(path)) throw new Error('there is no such file');
  return importDefault(pathToFileURL(path).href);
}

/** Imports a package that is installed for the configuration's folder, the working directory or the server itself. */
export async function importPackage(name: string, from: string): Promise<unknown> {
  const parents = [from, process.cwd()].map((folder) => pathToFileURL(join(folder, '_')).href);
  for (const parentURL of [...parents, import.meta.url]) {
    try {
      return await importDefault(PACKAGE_SCHEME + JSON.stringify({ name, parentURL }));
    } catch (error) {
      const missing = /^Cannot find package '([^']+)'/.exec(messageOf(error))?.[1];
      if (missing === undefined || !`${name}/`.startsWith(`${missing}/`)) throw error;
    }
  }
  throw new Error(`it is not installed; run "npm install ${name}" in ${from}`);
}

async function importDefault(specifier: string): Promise<unknown> {
  installHooks();
  try {
    const { default: exported } = (await import(specifier)) as { default?: { __esModule?: true; default?: unknown } };
    return exported?.__esModule ? exported.default : exported;
  } catch (error) {
    throw locateError(error, imports().sources);
  }
}

/** Registers the module hooks on first use. They need a thread, which a server with only built-ins does not start. */
export function installHooks(): void {
  if (reports) return;
  const { port1, port2 } = new MessageChannel();
  reports = port1;
  const recordAndNotify = (report: [string, string?]): void => {
    record(report);
    onImport?.();
  };
  port1.on('message', recordAndNotify).unref();
  const data: HookData = { port: port2, pinned, parent };
  register('./module-hooks.js', import.meta.url, { data, transferList: [port2] });
  hookRequire(pinned, recordAndNotify);
}
