import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { Extension } from '../api/extension.js';
import type { ServerContext } from '../api/server-context.js';
import { DEFAULT_SETTINGS, type Settings } from '../api/settings.js';
import { distinct, stepHooksOf } from '../chain/hook-table.js';
import type { Host, Program } from '../chain/hosts.js';
import { outline } from '../chain/outline.js';
import { compileChain } from '../compile/compile.js';
import { lateProtection } from '../compile/late-protection.js';
import { type Environment, type FileScope, setupContext } from '../compile/scope.js';
import type { Configuration } from '../config/configuration.js';
import type { HostDeclaration } from '../config/host.js';
import { parseUserFile } from '../config/xml.js';
import { ConfigError, type Problem, problemsOf } from '../diagnostics/problem.js';
import type { Element } from '../elements/element.js';
import { addRealPaths } from '../files/real-paths.js';
import { builtInTags } from '../loader/built-ins.js';
import { importFile } from '../loader/importer.js';
import { loadExtensions } from '../loader/load-extensions.js';
import type { AccessLog } from '../logging/access-log.js';
import type { Logger } from '../logging/logger.js';
import { HostIndex } from '../patterns/host-filter.js';
import { compilePattern } from '../patterns/pattern.js';
import type { Service } from '../pipeline/respond.js';
import { homeDirectory } from '../system/user-database.js';
import { gatherHooks, tableOf, unknownNames } from './extension-hooks.js';
import { Lifecycle } from './lifecycle.js';
import { obeyOrder } from './orders.js';

/** A configuration with its extensions loaded and its hosts compiled. */
export interface Application extends Service {
  readonly extensions: readonly Extension[];
  readonly context: ServerContext;
  readonly warnings: readonly Problem[];
  readonly lifecycle: Lifecycle;
  /** Finds the warnings that take long to find, such as those in users' files. */
  audit(): Promise<Problem[]>;
}

interface ApplicationOptions {
  readonly logger: Logger;
  readonly accessLog?: AccessLog | undefined;
  /** Extensions to load besides those that the configuration names. */
  readonly extensions?: readonly Extension[] | undefined;
  readonly workers?: number;
  /** Gives an order to all workers. Without it, this process is the only one. */
  readonly broadcast?: (words: string[]) => Promise<unknown[]>;
}

/** Throws one `ConfigError` with every problem of the configuration, in the order of its lines. */
export async function loadApplication(configuration: Configuration, options: ApplicationOptions): Promise<Application> {
  const { settings: server } = configuration;
  const { logger, accessLog, workers = 1 } = options;
  const loaded = await loadExtensions(configuration, options.extensions ?? []);
  const warnings = [...configuration.warnings, ...loaded.warnings];
  const extensions = [...loaded.extensions.keys()];
  const context: ServerContext = {
    server: { dataDir: server.dataDir, upstreamTimeout: server.serverTimeout, workers },
    logger,
    shared: sharedValues(),
    broadcast: (...words) => options.broadcast?.(words) ?? orderAlone(words, { extensions, context }),
    provided: (point) => new Map(extensions.flatMap(({ provides }) => Object.entries(provides?.[point] ?? {}))),
  };
  const problems = [...configuration.problems, ...loaded.problems];
  const extensionHooks = gatherHooks(loaded.extensions, problems);
  const hooks = tableOf(extensionHooks, problems);
  const environment: Environment = {
    context,
    hooks,
    importFile: (path) => importFile(resolve(path)),
    tags: loaded.tags,
    builtInTags,
    parseUserFile,
    addRealPaths,
    exists: (path) => stat(path).then(Boolean, () => false),
    audits: [],
    homeDirectory,
  };
  const scope: FileScope = {
    environment,
    user: undefined,
    problems,
    secrets: new Set(configuration.secrets),
    compilePattern,
    warn: (problem) => warnings.push(problem),
  };
  const settings: Settings = {
    ...DEFAULT_SETTINGS,
    secrets: [scope.secrets],
    charset: { default: server.charset, rules: [] },
    mimeTypes: server.mimeTypes,
    uploadDir: server.uploadDir,
    maxUploadFileSize: server.maxUploadFileSize,
  };

  for (const [extension, elements] of loaded.extensions) await setUp(extension, elements, scope);
  const hosts: Host[] = [];
  for (const host of configuration.hosts) hosts.push(await compileHost(host, settings, scope));
  // Any steps may meet in one request, so a cycle among them is found now, not by the first that does.
  const allHooks = distinct([...extensionHooks, ...stepHooksOf(environment)]);
  if (problems.length === 0) tableOf(allHooks, problems);
  warnings.push(...unknownNames(allHooks, extensions));
  if (scope.problems.length > 0) throw new ConfigError(inReadingOrder(scope.problems, configuration.files));
  if (hosts.length === 0) warnings.push({ message: 'there is no <host>, so every request gets 404' });
  await addRealPaths(scope.secrets);

  const program: Program = {
    hosts: new HostIndex(hosts),
    hooks,
    pendingHooks: new Set(),
    settings,
    maxRetries: server.maxRetries,
    debug: server.debug,
    context,
  };
  return {
    program,
    logger,
    accessLog,
    maxBodySize: server.maxRequestBodySize,
    clientTimeout: server.clientTimeout,
    ranges: !server.disablePartialRequests,
    extensions,
    context,
    warnings,
    lifecycle: new Lifecycle(program),
    async audit() {
      const found: Problem[] = [];
      for (const search of environment.audits) found.push(...(await search().catch((error) => problemsOf(error))));
      return found;
    },
  };
}

/** With one worker as with many, a command that fails gives no result. */
async function orderAlone(words: string[], server: Parameters<typeof obeyOrder>[1]): Promise<unknown[]> {
  try {
    return [await obeyOrder(words, server)];
  } catch (err) {
    server.context.logger.error({ err }, `the broadcast of ${words[0]} failed`);
    return [];
  }
}

function sharedValues(): ServerContext['shared'] {
  const values = new Map<unknown, unknown>();
  return <T>(create: () => T): T => {
    if (!values.has(create)) values.set(create, create());
    return values.get(create) as T;
  };
}

async function setUp(extension: Extension, elements: readonly Element[], scope: FileScope): Promise<void> {
  const children = elements.flatMap((element) => element.children);
  const position = { source: { file: extension.name, text: '' }, offset: 0, length: 0 };
  const own = elements[0] ?? { name: 'extension', attributes: {}, children, text: '', position };
  const context = setupContext(own, scope);
  try {
    if (extension.setup) await extension.setup(children, context);
    else context.read(children, {});
  } catch (error) {
    scope.problems.push(...problemsOf(error, own.position));
  }
}

async function compileHost(host: HostDeclaration, base: Settings, scope: FileScope): Promise<Host> {
  const { label, filter, position, charset = base.charset.default, origins } = host;
  const origin = { tag: '<host>', extension: 'ozoned', position };
  const chain = await compileChain(host.body, { ...scope, host: host.info, sitePath: '/', ancestors: [] }, origin);
  for (const problem of await lateProtection(outline(chain, '/'), undefined, scope.environment.exists))
    scope.warn(problem);
  const plain = charset === base.charset.default && !origins;
  const settings = plain ? base : { ...base, charset: { default: charset, rules: [] }, origins };
  return { label, filter, settings, chain, ...origin };
}

function inReadingOrder(problems: readonly Problem[], files: readonly string[]): Problem[] {
  const sources = [...new Set([...files, ...problems.map(({ position }) => position?.source.file)])];
  const rank = ({ position }: Problem): number =>
    sources.indexOf(position?.source.file) * 2 ** 32 + (position?.offset ?? 0);
  return problems.toSorted((a, b) => rank(a) - rank(b));
}
