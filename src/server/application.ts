import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { Extension } from '../api/extension.js';
import type { ServerContext } from '../api/server-context.js';
import { DEFAULT_SETTINGS, type Settings } from '../api/settings.js';
import { ConfigError, formatWarning, messageOf, type Problem, problemsOf } from '../base/diagnostics/problem.js';
import type { Element } from '../base/elements/element.js';
import type { AccessLog, AccessLogSettings } from '../base/logging/access-log.js';
import type { Logger } from '../base/logging/logger.js';
import { compilePattern } from '../base/patterns/compile-pattern.js';
import { HostIndex } from '../base/patterns/host-filter.js';
import { compileChain, takeBodyLimit } from '../chain/compile/compile.js';
import { eliomProblems } from '../chain/compile/eliom.js';
import { lateProtection } from '../chain/compile/late-protection.js';
import { mistakenHostNames } from '../chain/compile/mistaken-names.js';
import { stepsWithoutEffect } from '../chain/compile/no-effect.js';
import { type Environment, type FileScope, setupContext } from '../chain/compile/scope.js';
import {
  type CompiledHook,
  distinct,
  type HookTable,
  hookTable,
  listHooks,
  POINTS,
  stepHooksOf,
} from '../chain/hook-table.js';
import type { Host, Program } from '../chain/hosts.js';
import { etagSuffixesOf, holdsRules, outline } from '../chain/outline.js';
import type { Configuration } from '../config/configuration.js';
import { type Expectation, readExpectations } from '../config/expectation.js';
import type { HostDeclaration } from '../config/host.js';
import { builtInTags } from '../config/loader/built-ins.js';
import { importFile } from '../config/loader/importer.js';
import type { LoadedExtensions } from '../config/loader/load-extensions.js';
import { loadExtensions } from '../config/loader/load-extensions.js';
import { maskSecrets } from '../config/variables.js';
import { addRealPaths } from '../files/secrets.js';
import { BackgroundRuns } from '../http/background.js';
import type { Service } from '../http/respond.js';
import { compileUserFile } from '../users/compile-user-file.js';
import { homeDirectory } from '../users/user-database.js';
import { runWorkerCommand } from './commands.js';
import { Lifecycle } from './lifecycle.js';
import { storeFolder } from './local-store.js';
import { type FolderWriter, SiteLogs } from './site-logs.js';

/** A configuration with its extensions loaded and its hosts compiled. */
export interface Application extends Service {
  readonly extensions: readonly Extension[];
  readonly context: ServerContext;
  readonly warnings: readonly Problem[];
  readonly expectations: readonly Expectation[];
  readonly lifecycle: Lifecycle;
  /** Runs the slow checks, such as those of users' files, and returns their warnings. */
  audit(): Promise<Problem[]>;
}

interface ApplicationOptions {
  readonly logger: Logger;
  /** Makes the access log of the server, and of each host that has its own. Without it, there are none. */
  readonly openAccessLog?: (settings: AccessLogSettings | undefined) => AccessLog | undefined;
  /** Writes the logs of users' sites. Without it, there are none. */
  readonly folderWriter?: FolderWriter;
  /** Extensions to load besides those that the configuration names. */
  readonly extensions?: readonly Extension[] | undefined;
  readonly workers?: number;
  /** Ignores the stores that extensions provide, so that testing an `<expect>` cannot reach Redis and its replicas. */
  readonly localStore?: boolean;
  /** Runs a command in all workers. If it is absent, this process is the only worker. */
  readonly broadcast?: (words: string[]) => Promise<unknown[]>;
}

/** Throws one `ConfigError` with every problem of the configuration, in the order of its lines. */
export async function loadApplication(configuration: Configuration, options: ApplicationOptions): Promise<Application> {
  const { settings: server } = configuration;
  const { logger, openAccessLog, workers = 1 } = options;
  const loaded = await loadExtensions(configuration, options.extensions ?? []);
  const clues = [...configuration.clues, ...loaded.warnings];
  const expected = readExpectations(configuration.expects, server.ports);
  const warnings = [...configuration.warnings, ...expected.warnings, ...clues];
  const mask = (problem: Problem): Problem => maskSecrets(problem, configuration.secretValues);
  const extensions = [...loaded.extensions.keys()];
  const context: ServerContext = {
    server: {
      dataDir: server.dataDir,
      upstreamTimeout: server.serverTimeout,
      workers,
      ports: server.ports.map(({ ssl, number }) => ({ ssl, number })),
    },
    logger,
    shared: sharedValues(),
    broadcast: (...words) => options.broadcast?.(words) ?? broadcastLocally(words, { extensions, context }),
    runInBackground: (request, run) => background.run(request, run),
    provided(point) {
      const providers = options.localStore && point === 'stores' ? [] : extensions;
      return new Map(providers.flatMap(({ provides }) => Object.entries(provides?.[point] ?? {})));
    },
  };
  const problems = [...configuration.problems, ...expected.problems, ...loaded.problems];
  const extensionHooks = gatherHooks(loaded.extensions, problems);
  const hooks = buildHookTable(extensionHooks, problems);
  const environment: Environment = {
    context,
    hooks,
    importFile: (path) => importFile(resolve(path)),
    tags: loaded.tags,
    builtInTags,
    loadsAnyBuiltIn: loaded.loadsAnyBuiltIn,
    loadFailed: loaded.loadFailed,
    skipped: loaded.skipped,
    compileUserFile,
    exists: (path) => stat(path).then(Boolean, () => false),
    audits: [],
    limitsVary: false,
    homeDirectory,
  };
  const scope: FileScope = {
    environment,
    user: undefined,
    problems,
    secrets: new Set([...configuration.secrets, ...(server.dataDir ? [storeFolder(server.dataDir)] : [])]),
    compilePattern,
    warn: (problem) => warnings.push(problem),
  };
  const settings: Settings = {
    ...DEFAULT_SETTINGS,
    secrets: [scope.secrets],
    charset: { default: server.charset, rules: [], configured: 'charset' in server.places },
    mimeTypes: server.mimeTypes,
    uploadDir: server.uploadDir,
    maxUploadFileSize: server.maxUploadFileSize,
    maxRequestBodySize: server.maxRequestBodySize,
  };

  for (const [extension, elements] of loaded.extensions) await setUp(extension, elements, scope);
  const siteLogs = new SiteLogs(options.folderWriter);
  const hosts: Host[] = [];
  for (const host of configuration.hosts) {
    const accessLog = host.accessLog && (openAccessLog?.(host.accessLog) ?? noLog);
    const logFolder = siteLogs.forHost(host.accessLog ?? server.accessLog);
    hosts.push({ ...(await compileHost(host, settings, { ...scope, logFolder })), accessLog });
  }
  // The hooks of any steps may be combined in one request, so look for an ordering cycle among all of them at load.
  const allHooks = distinct([...extensionHooks, ...stepHooksOf(environment)]);
  if (problems.length === 0) buildHookTable(allHooks, problems);
  warnings.push(...unknownOrderingNames(allHooks, extensions));
  if (problems.length === 0) problems.push(...missingCertificate(configuration, context));
  if (problems.length === 0) await siteLogs.open(configuration, scope);
  if (problems.length > 0) throw loadError(inReadingOrder(problems, configuration.files).map(mask), clues);
  if (hosts.length === 0) warnings.push({ message: 'there is no <host>, so every request gets 404' });
  await addRealPaths(scope.secrets);

  const program: Program = {
    hosts: new HostIndex(hosts),
    hooks,
    pendingHooks: new Set(),
    settings,
    maxRetries: server.maxRetries,
    hasHostLogs: hosts.some(({ accessLog }) => accessLog),
    debug: server.debug,
    limitsVary: environment.limitsVary,
    context,
  };
  const exchangeOptions = {
    logger,
    maxBodySize: server.maxRequestBodySize,
    limitsVary: environment.limitsVary,
    clientTimeout: server.clientTimeout,
  };
  const background = new BackgroundRuns(program, exchangeOptions);
  return {
    ...exchangeOptions,
    program,
    accessLog: openAccessLog?.(server.accessLog),
    hasSiteLogs: siteLogs.isUsed,
    ranges: !server.disablePartialRequests,
    extensions,
    context,
    warnings: inReadingOrder(warnings, configuration.files).map(mask),
    expectations: expected.expectations,
    lifecycle: new Lifecycle(program, background),
    async audit() {
      const found: Problem[] = [];
      for (const search of environment.audits) found.push(...(await search().catch((error) => problemsOf(error))));
      return found;
    },
  };
}

function noLog(): void {}

/** `clues` are warnings that may explain the problems. */
function loadError(problems: readonly Problem[], clues: readonly Problem[]): ConfigError {
  const error = new ConfigError(problems);
  error.message = [...clues.map(formatWarning), error.message].join('\n\n');
  return error;
}

/** Broadcasts in a server with one worker. As with several, a command that fails contributes no result. */
async function broadcastLocally(words: string[], server: Parameters<typeof runWorkerCommand>[1]): Promise<unknown[]> {
  try {
    return [await runWorkerCommand(words, server)];
  } catch (err) {
    server.context.logger.error({ err }, `the broadcast of ${words[0]} failed`);
    return [];
  }
}

function missingCertificate({ settings, hosts }: Configuration, context: ServerContext): Problem[] {
  const secure = settings.ports.find(({ ssl }) => ssl);
  const isSupplied = [...context.provided('certificates').values()].some((source) => source.isConfigured(context));
  if (!secure || isSupplied || [settings, ...hosts].some(({ tls }) => tls?.certificate)) return [];
  const hint =
    'Add <ssl><certificate>FILE</certificate><privatekey>FILE</privatekey></ssl> inside <server>, or <acme> to a <host>.';
  return [{ message: 'an HTTPS port needs a certificate', position: secure.position, hint }];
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

async function compileHost(host: HostDeclaration, base: Settings, scope: FileScope): Promise<Omit<Host, 'accessLog'>> {
  const { label, filter, position, origins, clientCa } = host;
  const charset = host.charset === undefined ? base.charset : { default: host.charset, rules: [], configured: true };
  const origin = { tag: '<host>', extension: 'ozoned', position };
  const { steps, maxRequestBodySize = base.maxRequestBodySize } = takeBodyLimit(host.body, scope);
  const chain = await compileChain(steps, { ...scope, host: host.info, sitePath: '/', ancestors: [] }, origin);
  const placed = outline(chain, '/');
  const etagSuffixes = etagSuffixesOf(placed);
  for (const problem of mistakenHostNames(host.info.filter, position)) scope.warn(problem);
  for (const problem of await lateProtection(placed, undefined, scope.environment.exists)) scope.warn(problem);
  for (const problem of stepsWithoutEffect(placed)) scope.warn(problem);
  scope.problems.push(...eliomProblems(placed, scope.environment));
  const plain =
    charset === base.charset &&
    !origins &&
    !clientCa &&
    !etagSuffixes &&
    maxRequestBodySize === base.maxRequestBodySize;
  const settings = plain ? base : { ...base, charset, origins, clientCa, maxRequestBodySize, etagSuffixes };
  return { label, filter, settings, chain, hasRules: holdsRules(placed), ...origin };
}

function inReadingOrder(problems: readonly Problem[], files: readonly string[]): Problem[] {
  const sources = [...new Set([...files, ...problems.map(({ position }) => position?.source.file)])];
  const rank = ({ position }: Problem): number =>
    sources.indexOf(position?.source.file) * 2 ** 32 + (position?.offset ?? 0);
  return problems.toSorted((a, b) => rank(a) - rank(b));
}

function gatherHooks(extensions: LoadedExtensions['extensions'], problems: Problem[]): CompiledHook[] {
  return [...extensions].flatMap(([{ name, hooks }, [element]]) => {
    try {
      return listHooks(hooks, POINTS, { extension: name, position: element?.position });
    } catch (error) {
      problems.push({ message: `cannot load ${name}: ${messageOf(error)}`, position: element?.position });
      return [];
    }
  });
}

/** Sorts hooks into a table. If their ordering has a cycle, records a problem and returns an empty table. */
function buildHookTable(hooks: readonly CompiledHook[], problems: Problem[]): HookTable {
  try {
    return hookTable(hooks);
  } catch (error) {
    problems.push(...problemsOf(error));
    return {};
  }
}

/** Warns of each `before` or `after` that names an extension which is not loaded. */
function unknownOrderingNames(hooks: readonly CompiledHook[], extensions: readonly Extension[]): Problem[] {
  return hooks.flatMap(({ extension, point, position, before, after }) =>
    [...before, ...after]
      .filter((name) => !extensions.some((loaded) => loaded.name === name))
      .map((name) => ({ message: `${point} of ${extension} is ordered by "${name}", which is not loaded`, position })),
  );
}
